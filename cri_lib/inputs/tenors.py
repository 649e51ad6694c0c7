"""Maturities as markets write them: ON, 1W, 3M, 5Y."""

import re

_TENOR = re.compile(r"0*([1-9]\d{0,2}) ?(?:(d)(?:ays?)?|(w)(?:k|eeks?)?|(m)(?:o|th|onths?)?|(y)(?:r|ears?)?)")
_YEARS = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12, "Y": 1.0}


def standard_tenor(text: str) -> str | None:
    """One spelling for each maturity, or None if the text is none."""
    words = text.strip().casefold()
    if words in ("on", "o/n", "overnight"):
        return "1D"
    if not (found := _TENOR.fullmatch(words)):
        return None
    count, unit = int(found[1]), next(filter(None, found.groups()[1:])).upper()
    if unit == "M" and count % 12 == 0:
        return f"{count // 12}Y"
    return f"{count // 7}W" if unit == "D" and count % 7 == 0 else f"{count}{unit}"


def tenor_years(tenor: str) -> float:
    """The length of a `standard_tenor`."""
    return int(tenor[:-1]) * _YEARS[tenor[-1]]
