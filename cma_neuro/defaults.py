"""Choices and defaults that the settings and the command line's help share."""

METHODS = ("nc", "h", "m", "ts", "h-ts", "delta", "kkb", "bk")
APP_METHODS = ("nc", "h", "m", "ts", "kkb", "bk")
PYTHON_METHODS = ("nc", "h")
SEARCH_METHODS = ("nc", "kkb")

#: Values of `mediator` that ask for a search.
ALL_REGIONS = "all"
VOXELS = "voxels"

N_BOOT = 1000
SEED = 0
ANALYSIS_NAME = "cma"

CONFOUNDS = ("motion6",)
RIDGE = 0.01
AR_ORDER = 1
HIGH_PASS = 128.0
MIN_COVERAGE = 0.5
