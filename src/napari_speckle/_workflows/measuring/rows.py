"""The rows of a table of measurements: one for each region and spot, in each stain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import hypot, log, nan, pi, sqrt

import numpy as np
from scipy.spatial import KDTree

from ..._base import Steps, part_of
from .overlap import manders, pearson, threshold
from .peaks import Peak, find_spots, fit_peak, fit_spot
from .plane import Area, Estimate, Plane

ALL_REGIONS, MEDIAN_SPOT = "all regions", "median spot"
NO_UNCERTAINTY = "No uncertainty is known for this kind of result."
TOO_NARROW = "A width below the resolution is not a true size."
DOUBTFUL = "Partly in a doubtful area, where the image is only a deconvolved wide field."
MEDIAN_OVER_MEAN_SD, SD_OVER_MAD = sqrt(pi / 2), 1.4826  # of a normal distribution


@dataclass(frozen=True, eq=False)
class Stain:
    """One channel of a result. `is_doubtful` has the shape of the plane, if it is known."""

    result: str
    channel: str
    unit: str
    plane: Plane
    is_doubtful: np.ndarray | None = None

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.result, self.channel)))


@dataclass(frozen=True, eq=False)
class Field:
    """One or two stains on the same pixels, and the regions to measure in them, by name.

    `place` names the image in its series. `residual_nm` is what the colours' alignment left.
    `notes` go into every row.
    """

    stains: Sequence[Stain]
    regions: dict[str, Area]
    place: str = ""
    residual_nm: float = 0
    notes: Sequence[str] = ()


@dataclass(eq=False)
class Row:
    """What was measured of one stain, which is the `number`th of its field.

    `spot` is empty for a region. A row that `is_summary` stands for the whole field.
    """

    result: str
    channel: str
    number: int
    place: str
    region: str
    spot: str
    unit: str
    values: dict[str, Estimate]
    notes: list[str] = field(default_factory=list)
    is_summary: bool = False


def measure_steps(field: Field, least_share: float | None = None) -> Steps[list[Row]]:
    """Measure the regions and, given the `least_share` of `find_spots`, the spots in them."""
    inside = np.zeros(field.stains[0].plane.image.shape, bool)
    for area in field.regions.values():
        inside[area.box] |= area.mask
    if (union := Area.of(inside)) is None:
        return []
    regions = {ALL_REGIONS: union, **field.regions} if len(field.regions) > 1 else field.regions
    levels = [threshold(stain.plane, union) for stain in field.stains]
    rows, share = [], 1 if least_share is None else 0.3
    for done, (name, area) in enumerate(regions.items()):
        yield share * done / len(regions)
        for row in _region_rows(field, name, area, levels):
            row.is_summary = not done
            rows.append(row)
    if least_share is not None:
        rows += yield from part_of(_spot_steps(field, inside, least_share), share, 1)
    return rows


def add_ratios(rows: Sequence[Row], control: Sequence[Row]) -> None:
    """Give each summary its brightness over the control's: a region's mean, a spot's sum."""
    references = {(row.number, row.spot): row for row in control if row.is_summary}
    for row in (row for row in rows if row.is_summary):
        key, reference = "sum" if row.spot else "mean", references.get((row.number, row.spot))
        if reference and key in row.values and reference.values.get(key, Estimate(0)).value > 0:
            row.values["over_control"] = row.values[key].over(reference.values[key])


def _row(field: Field, number: int, region: str, spot: str, area: Area | None) -> Row:
    stain = field.stains[number]
    notes = [*field.notes, *[NO_UNCERTAINTY] * (not stain.plane.knows_noise)]
    if area is not None and stain.is_doubtful is not None and area.values(stain.is_doubtful).any():
        notes.append(DOUBTFUL)
    return Row(
        stain.result, stain.channel, number, field.place, region, spot, stain.unit, {}, notes
    )


def _region_rows(field: Field, name: str, area: Area, levels: list[float]) -> Iterator[Row]:
    planes = [stain.plane for stain in field.stains]
    peaks = [None if name == ALL_REGIONS else fit_peak(plane, area) for plane in planes]
    correlation = pearson(planes[0], planes[1], area) if len(planes) == 2 else None
    for number, (plane, peak) in enumerate(zip(planes, peaks, strict=True)):
        row, values = _row(field, number, name, "", area), area.values(plane.image)
        total = Estimate(float(values.sum(dtype=float)), plane.sd(area, 1)).with_scale_error()
        row.values = {
            "area_um2": Estimate(values.size * (plane.pixel_nm / 1000) ** 2),
            "sum": total.times(1 / plane.upsample**2),
            "mean": total.times(1 / values.size),
        }
        if peak is not None:
            _add_peak(row, peak, plane)
        if len(planes) == 2:
            other = 1 - number
            between = {
                "pearson": correlation,
                "manders": manders(plane, planes[other], area, (levels[number], levels[other])),
                "threshold": Estimate(levels[number]),
                "distance_nm": _distance(peak, peaks[other], field.residual_nm),
            }
            row.values |= {key: value for key, value in between.items() if value is not None}
        yield row


def _add_peak(row: Row, peak: Peak, plane: Plane) -> None:
    row.values["width_nm"] = peak.width_nm
    if peak.is_whole:
        row.values |= {"length_nm": peak.length_nm, "y_nm": peak.y_nm, "x_nm": peak.x_nm}
    row.notes += [TOO_NARROW] * (peak.width_nm.value < plane.resolution_nm)


def _distance(first: Peak | None, second: Peak | None, residual_nm: float) -> Estimate | None:
    if first is None or second is None or not (first.is_whole and second.is_whole):
        return None
    angle = np.arctan2(*(second.place_nm - first.place_nm))
    sds = [(each.y_nm.sd * np.sin(angle), each.x_nm.sd * np.cos(angle)) for each in (first, second)]
    distance_nm = float(np.linalg.norm(second.place_nm - first.place_nm))
    return Estimate(distance_nm, hypot(*sds[0], *sds[1], residual_nm))


def _spot_steps(field: Field, inside: np.ndarray, least_share: float) -> Steps[list[Row]]:
    spots: list[list[tuple[str, Peak]]] = []
    candidates = []
    for number, stain in enumerate(field.stains):
        # Spots just outside the regions must still keep their pixels from their neighbours.
        places, is_inside = find_spots(stain.plane, inside, least_share)
        tree, chosen = KDTree(places), np.flatnonzero(is_inside)
        spots.append([])
        candidates.append(len(chosen))
        for done, index in enumerate(chosen.tolist()):
            yield (number + done / len(chosen)) / len(field.stains)
            if (peak := fit_spot(stain.plane, tree, index)) is not None:
                name = next(name for name, x in field.regions.items() if x.holds(places[index]))
                spots[-1].append((name, peak))
    medians, singles = [], []
    for number, found in enumerate(spots):
        partners = [peak for _, peak in spots[1 - number]] if len(spots) == 2 else []
        rows = _spot_rows(field, number, found, partners)
        median = _median_row(field, number, rows)
        median.values["left_out"] = Estimate(candidates[number] - len(found))
        if rows and partners:
            # Half of a uniform scatter of n points in an area A have one within √(A·ln 2/(π·n)).
            area_nm2 = inside.sum() * field.stains[number].plane.pixel_nm ** 2
            median.values["chance_nm"] = Estimate(sqrt(area_nm2 * log(2) / (pi * len(partners))))
        for row in (median, *rows):  # the errors that all spots share, which no median lessens
            if "sum" in row.values:
                row.values["sum"] = row.values["sum"].with_scale_error()
            if (distance := row.values.get("distance_nm")) is not None:
                total_nm = hypot(distance.sd, field.residual_nm)
                row.values["distance_nm"] = Estimate(distance.value, total_nm)
        medians.append(median)
        singles += rows
    return medians + singles


def _spot_rows(
    field: Field, number: int, found: list[tuple[str, Peak]], partners: list[Peak]
) -> list[Row]:
    tree, rows = KDTree(np.reshape([peak.place_nm for peak in partners], (-1, 2))), []
    for count, (region, peak) in enumerate(found, 1):
        row = _row(field, number, region, str(count), peak.area)
        row.values = {"sum": peak.light, "background": peak.background}
        _add_peak(row, peak, field.stains[number].plane)
        if partners and (distance := _distance(peak, partners[tree.query(peak.place_nm)[1]], 0)):
            row.values["distance_nm"] = distance
        rows.append(row)
    return rows


def _median_row(field: Field, number: int, rows: list[Row]) -> Row:
    """Its uncertainty is from the scatter between the spots, and no less than their own allows."""
    region = ALL_REGIONS if len(field.regions) > 1 else next(iter(field.regions))
    median = _row(field, number, region, MEDIAN_SPOT, None)
    median.is_summary, median.values = True, {"spots": Estimate(len(rows))}
    for key in ("sum", "width_nm", "length_nm", "distance_nm"):
        if each := [
            (row.values[key].value, row.values[key].sd) for row in rows if key in row.values
        ]:
            values, sds = np.transpose(each)
            scatter = SD_OVER_MAD * np.median(np.abs(values - np.median(values)))
            sd = np.fmax(scatter or nan, np.median(sds)) * MEDIAN_OVER_MEAN_SD / sqrt(len(values))
            median.values[key] = Estimate(float(np.median(values)), float(sd))
    if rows and median.values["width_nm"].value < field.stains[number].plane.resolution_nm:
        median.notes.append(TOO_NARROW)
    median.notes += [DOUBTFUL] * any(DOUBTFUL in row.notes for row in rows)
    return median
