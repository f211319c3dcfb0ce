"""The HTML pages: the group's report, and each participant's quality page."""
