"""Checks of the numbers that a user types."""

import math
from numbers import Integral, Real

from .errors import SpeckleError

HIGHEST_UPSAMPLE = 8


def check_number(
    name: str, value: object, low: float = 0, high: float = math.inf, *, is_positive: bool = False
) -> float:
    """Return `value` if it is a finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SpeckleError(f"The {name} is {value!r}, but it must be a finite number.")
    if is_positive and float(value) <= 0:
        raise SpeckleError(f"The {name} is {float(value):g}, but it must be above 0.")
    if not low <= float(value) <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise SpeckleError(f"The {name} is {float(value):g}, but it must be {allowed}.")
    return float(value)


def check_positive(name: str, value: object, high: float = math.inf) -> float:
    """Return `value` if it is a finite number above zero."""
    return check_number(name, value, 0, high, is_positive=True)


def check_count(name: str, value: object, low: float = 1, high: float = math.inf) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise SpeckleError(f"The {name} is {value!r}, but it must be a whole number.")
    check_number(name, value, low, high)
    return int(value)


def check_upsample(value: object) -> int:
    """Return `value` if it can be the number of fine pixels to a camera pixel's side."""
    return check_count("upsampling factor", value, 1, HIGHEST_UPSAMPLE)
