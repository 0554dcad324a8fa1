"""The error that a user's mistake raises, its rewording, and checks of typed numbers."""

import math
import re
import sys
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

# A message names a setting as Python spells it, between backticks: `pixel_nm`, `method='kld'`.
_NAMED_SETTING = r"(?<=[ (])`([a-z_]+)(?:='?([\w-]+)'?)?`(?=[ ,;:)]|\.(?!\w)|$)"
# Text in quotes is the user's own, such as a file's name.
_QUOTED = re.compile(r"((?<![\w=])'.*?'(?!\w))")
HIGHEST_UPSAMPLE = 8
LARGEST_COUNT = 10**9  # of frames, planes, pixels along a side or workers
# Wide enough for a length in µm to reach the check that can say so, and for ultrasound.
PLAUSIBLE_LENGTH_NM = (1e-3, 1e8)


class SpeckleError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


def reworded(
    message: str, spell: Callable[[str, str], str], phrases: Mapping[str, Any] | None = None
) -> str:
    """The message in the words of the command line, a widget or a table, but for quoted text.

    Each pattern in `phrases` is replaced first, as by `re.sub`. Then each setting that is still
    named becomes `spell(name, value)`, where the value may be empty.
    """
    parts = _QUOTED.split(message)
    rules = {**(phrases or {}), _NAMED_SETTING: lambda named: spell(*named.groups(""))}
    for pattern, words in rules.items():
        parts[::2] = [re.sub(pattern, words, part) for part in parts[::2]]
    return "".join(parts)


def check_number(
    name: str, value: object, low: float = 0, high: float = math.inf, *, is_positive: bool = False
) -> float:
    """Return `value` if it is a finite number from `low` to `high`."""
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        value = math.inf if value > 0 else -math.inf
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
    number = check_number(name, value, low, high)
    if high == math.inf:
        check_plausible(name, number, (0, LARGEST_COUNT))
    return int(value)


def check_plausible(name: str, value: float, limits: tuple[float, float], unit: str = "") -> float:
    """Return `value` unless its size is so far out that it must be a slip. Zero is not judged."""
    if value and not limits[0] <= abs(value) <= limits[1]:
        raise SpeckleError(
            f"The {name} is {f'{value:g} {unit}'.strip()}, which is far too "
            f"{'small' if abs(value) < limits[0] else 'large'}. Check the number and its unit."
        )
    return value


def check_upsample(value: object) -> int:
    """Return `value` if it can be the number of fine pixels to a camera pixel's side."""
    return check_count("upsampling factor", value, 1, HIGHEST_UPSAMPLE)
