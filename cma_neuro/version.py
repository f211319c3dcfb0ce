"""The versions of the package and of what it writes."""

__version__ = "0.4.0"

#: Raised whenever an older release could misread a derivatives folder that this one writes.
FORMAT_VERSION = 4
