"""Numbers as they are typed, with a decimal point or a decimal comma."""

import re

from .progress import warn


def decimal(text: str) -> float:
    value = float(text.replace(",", "."))
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        warn([f"{text} is read as {value:g}. A comma is a decimal one, and never marks thousands."])
    return value


def wavelengths(text: str) -> list[float]:
    """One a channel. No wavelength in nm is 0 or has under three digits, so those are decimals."""
    pointed = re.sub(r"(?<![\d.])(0(?=,)|\d+(?=,\d\d?(?![\d.]))),", r"\1.", text)
    values = [float(part) for part in pointed.split(",")]
    if pointed != text:
        warn([f"{text} is read as {' and '.join(f'{value:g}' for value in values)} nm."])
    return values


def with_negatives_pointed(words: list[str]) -> list[str]:
    """argparse would take -0,5 for a flag."""
    return [word.replace(",", ".") if re.fullmatch(r"-\d*,\d+", word) else word for word in words]
