"""The steps of an analysis, from files to files, with no Nipype in them.

Each is a frozen job that knows its inputs. It records a fingerprint of them beside its outputs,
and so can tell whether it has anything left to do.
"""
