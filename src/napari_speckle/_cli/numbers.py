"""Numbers as they are typed, with a decimal point or a decimal comma."""

import re

from .progress import warn


def decimal(text: str) -> float:
    """A number, with a warning if its comma could have been meant to mark thousands."""
    value = float(text.replace(",", "."))
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        warn([f"{text} is read as {value:g}. A comma is a decimal one, and never marks thousands."])
    return value


def wavelengths(text: str) -> list[float]:
    """Wavelengths in nm, one for each channel, as in "520,610".

    None is 0 or has under three digits, so a comma beside such a number is a decimal one.
    """
    pointed = re.sub(r"(?<![\d.])(0(?=,)|\d+(?=,\d\d?(?![\d.]))),", r"\1.", text)
    values = [float(part) for part in pointed.split(",")]
    if pointed != text:
        warn([f"{text} is read as {' and '.join(f'{value:g}' for value in values)} nm."])
    return values


def with_negatives_pointed(words: list[str]) -> list[str]:
    """Write -0,5 as -0.5, since argparse would take the first for a flag."""
    return [word.replace(",", ".") if re.fullmatch(r"-\d*,\d+", word) else word for word in words]
