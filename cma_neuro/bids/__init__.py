"""Finding runs, reading their events, confounds and timing, and naming derivatives."""
