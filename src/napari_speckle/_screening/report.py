"""What screening found, as warnings in plain words and as values for a report."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from .._base import CodedWarning
from .._base.regions import Region, common, edges_px, is_within, whole
from .validity import PlaneValidity, Validity

MOST_LISTED = 6
REASONS = {
    "blank": "blank",
    "white": "white",
    "incomplete": "incomplete",
    "repeated": "identical to an earlier one",
}
METHODS_WORDS = {
    "frames_left_out": "spoilt frames",
    "border_fraction": "borders or masked areas",
    "stamps": "burnt-in text or counters",
    "cosmic_rays": "cosmic rays",
    "frames_with_gaps": "missing values",
}


class PlaneReport(TypedDict):
    """What was left out of one plane. Frames go by their numbers in the file."""

    frames_left_out: dict[str, list[int]]  # by the keys of REASONS
    empty_fraction: float
    border_fraction: float
    stamps: list[list[int]]  # top, bottom, left and right of each; the ends are exclusive
    cosmic_rays: int
    frames_with_cosmic_rays: list[int]
    frames_with_gaps: list[int]


class ScreeningReport(TypedDict):
    """A stack's screening as the report holds it, ready for JSON."""

    screened: bool
    frames_given: int
    flaws: list[str]  # what cannot be repaired: "looped", "mean_subtracted" or "wrapped"
    planes: list[PlaneReport]


@dataclass(frozen=True)
class Spoilage:
    """A screening's `entry` in the report, and its warnings."""

    entry: ScreeningReport
    warnings: list[CodedWarning]

    @property
    def is_flawed(self) -> bool:
        """Whether something cannot be repaired, so that no resolution may be claimed."""
        return bool(self.entry["flaws"])


def describe_spoilage(
    validity: Validity,
    region: Region = (),
    *,
    needs_new_patterns: bool = True,
    makes_claims: bool = True,
) -> Spoilage:
    """Say what was left out of a region, which is by default the whole field.

    A loop is a flaw only if the light `needs_new_patterns`: fringes may well be looped. If the
    caller `makes_claims` of resolution, the warning of a flaw says that there is none.
    """
    box = region[-2:] or whole(validity.frame_shape[-2:])
    first = validity.first_number
    planes = [_plane_entry(plane, box, first) for plane in validity.planes]
    concerned: dict[CodedWarning, list[int]] = {}
    for z, (plane, found) in enumerate(zip(validity.planes, planes, strict=True)):
        for warning in _plane_warnings(plane, found, first):
            concerned.setdefault(warning, []).append(z)
    warnings = [
        warning if len(depths) == len(planes) else warning.prefixed(f"Z {_listed(depths)}")
        for warning, depths in concerned.items()
    ]
    count, used = validity.planes[0].count, validity.used.shape[1]
    if any(len(plane.kept) > used and not plane.empty.all() for plane in validity.planes):
        text = f"To keep the planes alike, each uses {used} of its {count} frames."
        warnings.append(CodedWarning("frames-unused", text))
    flaws = _flaws(validity.planes, needs_new_patterns)
    no_claim = " No resolution is stated." * makes_claims
    flaw_warnings = [CodedWarning(flaw.code, flaw + no_claim) for flaw in flaws.values()]
    entry: ScreeningReport = {
        "screened": validity.is_screened,
        "frames_given": count,
        "flaws": list(flaws),
        "planes": planes,
    }
    return Spoilage(entry, flaw_warnings + warnings)


def methods_sentences(entries: list[ScreeningReport]) -> list[str]:
    """What was left out, for a paper's methods, from the `entry` of each image of a result."""
    planes = [plane for entry in entries for plane in entry["planes"]]
    found = [
        words for key, words in METHODS_WORDS.items() if any(plane.get(key) for plane in planes)
    ]
    return [f"Left out before any analysis were: {', '.join(found)}."] * bool(found)


def dropped_phrase(dropped: dict[int, str], first_number: int) -> str:
    """Such as "frames 0 to 4 are blank; frame 9 is white (counting from 0)"."""
    parts = (
        f"{_frames(numbers)} {'are' if len(numbers) > 1 else 'is'} {REASONS[reason]}"
        for reason, numbers in _by_reason(dropped, first_number).items()
    )
    return f"{'; '.join(parts)} (counting from 0)"


def _by_reason(dropped: dict[int, str], first: int) -> dict[str, list[int]]:
    reasons = [reason for reason in REASONS if reason in dropped.values()]
    return {why: sorted(first + n for n in dropped if dropped[n] == why) for why in reasons}


def _plane_entry(plane: PlaneValidity, box: Region, first: int) -> PlaneReport:
    border = plane.empty.copy()
    stamps = []
    for stamp in plane.stamps:
        border[stamp] = False
        if common(stamp, box):
            stamps.append(edges_px(stamp))

    def frames_with(found: dict[int, np.ndarray]) -> list[int]:
        return [first + n for n, pixels in found.items() if is_within(pixels, box).any()]

    return {
        "frames_left_out": _by_reason(plane.dropped, first),
        "empty_fraction": float(plane.empty[box].mean()),
        "border_fraction": float(border[box].mean()),
        "stamps": stamps,
        "cosmic_rays": sum(int(is_within(rays, box).sum()) for rays in plane.rays.values()),
        "frames_with_cosmic_rays": frames_with(plane.rays),
        "frames_with_gaps": frames_with(plane.gaps),
    }


def _plane_warnings(plane: PlaneValidity, entry: PlaneReport, first: int) -> Iterator[CodedWarning]:
    if dropped := len(plane.dropped):
        yield CodedWarning(
            "frames-left-out",
            f"{dropped} of the {plane.count} frames {'were' if dropped > 1 else 'was'} left out: "
            f"{dropped_phrase(plane.dropped, first)}. Check the camera and the shutter.",
        )
    if plane.empty.all():
        yield CodedWarning(
            "empty-result", "The frames hold no usable image, so the result is empty."
        )
        return
    if share := entry["border_fraction"]:
        yield CodedWarning(
            "border",
            f"{100 * share:.2g} % of the field is a border or a mask: constant, zero or NaN (not a "
            "number) in some or all of the frames. It was left out, and the result is empty there.",
        )
    if stamps := entry["stamps"]:
        places = [f"rows {t} to {b - 1}, columns {lo} to {hi - 1}" for t, b, lo, hi in stamps]
        others = " and elsewhere" * (len(places) > 3)
        yield CodedWarning(
            "burnt-in-text",
            f"Text or a counter is burnt into the frames ({'; '.join(places[:3])}{others}). It was "
            "left out, and the result is empty there. Turn the stamp off in the camera's software.",
        )
    if rays := entry["cosmic_rays"]:
        what = "rays or other spikes were" if rays > 1 else "ray or other spike was"
        where = _frames(entry["frames_with_cosmic_rays"])
        yield CodedWarning(
            "cosmic-rays", f"{rays} cosmic {what} removed from {where} (counting from 0)."
        )
    if numbers := entry["frames_with_gaps"]:
        yield CodedWarning(
            "missing-values",
            f"Some pixels of {_frames(numbers)} (counting from 0) are masked, padding or NaN (not "
            "a number). They were filled in from the pixels and frames around them.",
        )


def _flaws(planes: list[PlaneValidity], needs_new_patterns: bool) -> dict[str, CodedWarning]:
    """By their names in the report."""
    flaws = {}
    if needs_new_patterns and (loops := [p.loop_frames for p in planes if p.loop_frames]):
        flaws["looped"] = CodedWarning(
            "looped-patterns",
            f"The same {min(loops)} patterns repeat, so the frames are not independent. Record 100 "
            "or more different patterns, or use one cycle alone, as a range of frames.",
        )
    if any(plane.lacks_mean for plane in planes):
        flaws["mean_subtracted"] = CodedWarning(
            "mean-subtracted",
            "The frames' mean over time seems to have been subtracted from them, and without it "
            "their noise and brightness are unknown. Use the camera's raw frames.",
        )
    if any(plane.has_wrapped for plane in planes):
        flaws["wrapped"] = CodedWarning(
            "wrapped-values",
            "Values have wrapped round: a subtraction went below zero, and dark pixels became the "
            "brightest. The result is not to be trusted. Use the camera's raw frames.",
        )
    return flaws


def _frames(numbers: list[int]) -> str:
    return f"frame{'s' * (len(numbers) > 1)} {_listed(numbers)}"


def _listed(numbers: Iterable[int]) -> str:
    """Such as "0 to 4, 9, 10 and 25 more"."""
    ordered = np.sort(list(numbers))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    shown = (
        f"{r[0]} to {r[-1]}" if len(r) > 2 else ", ".join(map(str, r)) for r in runs[:MOST_LISTED]
    )
    more = sum(map(len, runs[MOST_LISTED:]))
    return ", ".join(shown) + f" and {more} more" * bool(more)
