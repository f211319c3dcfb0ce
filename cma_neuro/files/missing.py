"""The words that stand for a missing value, in every table and column."""

#: What BIDS, R, MATLAB, Python, SPSS and spreadsheets write where there is no value.
MISSING_WORDS = (
    *("", "n/a", "NA", "N.A.", "<NA>", "NaN", "-NaN", "NaT", "<missing>", "<undefined>"),
    *("#N/A", "#NULL!", "#DIV/0!", "#NUM!", "#VALUE!"),
)
#: These are missing among numbers. Among text they may be levels: a null event, or a minus cue.
DOUBTFUL_WORDS = ("NULL", "None", "undefined", "missing", "[]", ".", "-", "--", "–", "—", "?")

_MISSING = {word.casefold() for word in MISSING_WORDS}
_DOUBTFUL = {word.casefold() for word in DOUBTFUL_WORDS}


def is_missing_word(cell: object) -> bool:
    return _normalise(cell) in _MISSING


def is_doubtful_word(cell: object) -> bool:
    return _normalise(cell) in _DOUBTFUL


def _normalise(cell: object) -> str:
    return str(cell).strip().casefold()
