"""The commands: argument parsing, progress and exit codes."""
