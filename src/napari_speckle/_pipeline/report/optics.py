"""The fitted optics, as figures and in a microscopist's words."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from ..._base import CodedWarning
from ..._optics.measured.periodic import PeriodicLight
from ..._optics.model import Blur, Grid, ImagingModel
from ..._optics.optics import Optics, detection_pupil, illumination_pupil
from ..._optics.theory.objective import MODES, Objective, planes_in_reach
from ..._optics.theory.speckle import DIRECTIONS, RealSpeckle
from ..._solvers.blind.parameters import AXIAL_STRETCH, WAVES, with_departures
from ..blind_optics import EstimatedOptics
from ..fallback import Fallback
from .schema import ImageReport, OpticsReport

# Maréchal's criterion: past this many waves RMS, an objective is no longer diffraction-limited.
MARECHAL_WAVES = 0.07
# The nearest layers of a thick sample pass for about that much defocus and spherical aberration.
THICK_WAVES = 2**0.5 * MARECHAL_WAVES
# The highest NA that samples in water give, from the buffer's index to the cytoplasm's.
WATER_NA_RANGE = (1.25, 1.4)
# Of the stated NA. Real objectives fall short by a few percent.
NOTABLE_LOST_APERTURE = 0.93
# Of the finest grain that the stated optics allow, and of one direction's over another's.
NOTABLY_COARSER = 1.5
# Of a pattern's reach in two directions. Fringes in three directions stay under 1.2.
NOTABLY_ONE_SIDED = 1.3

# The modes behind each aberration, its name, and what to do about it.
ABERRATIONS = {
    "defocus": (("defocus",), "Defocus", "Refocus."),
    "spherical": (
        ("spherical",),
        "Spherical aberration",
        "Turn the correction collar, match the immersion medium to the sample, or image nearer "
        "the coverslip.",
    ),
    "astigmatism": (
        ("astigmatism", "oblique_astigmatism"),
        "Astigmatism",
        "Look for a bent dichroic mirror, or a cylindrical lens left in the path.",
    ),
    "coma": (
        ("coma_x", "coma_y"),
        "Coma",
        "Level the coverslip, and look for a bubble in the oil.",
    ),
    "trefoil": (
        ("trefoil", "oblique_trefoil"),
        "Trefoil",
        "Look for a mirror or a filter that is clamped too tightly.",
    ),
}


def psf_image(model: ImagingModel, shape: tuple[int, ...], upsample: int) -> np.ndarray:
    """The PSF in the middle of an image of this `shape` in the result's pixels; its peak is 1."""
    roomy = (
        *(n + 2 * planes_in_reach(model.blur, model.voxel_nm[0]) for n in shape[:-2]),
        *(3 * n for n in shape[-2:]),
    )
    psf = _psf(
        model.blur, Grid(roomy, tuple(np.divide(model.voxel_nm, model.zoom(upsample)).tolist()))
    )
    return psf[
        tuple(
            slice(m // 2 - n // 2, m // 2 - n // 2 + n) for m, n in zip(roomy, shape, strict=True)
        )
    ]


def psf_width_nm(blur: Blur) -> float:
    """The full width at half maximum: that of the disk with the area that is above it."""
    spacing_nm = 0.025 / blur.cutoff_per_nm[-1]
    area = np.count_nonzero(_psf(blur, Grid((400, 400), (spacing_nm,) * 2)) > 0.5)
    return float(2 * spacing_nm * np.sqrt(area / np.pi))


def _psf(blur: Blur, grid: Grid) -> np.ndarray:
    # Frequencies that the pixels cannot hold would alias, so sample a finer image.
    step = int(2 * grid.spacing_nm[-1] * blur.cutoff_per_nm[-1]) + 1
    shape = (*grid.shape[:-2], *(step * n for n in grid.shape[-2:]))
    spacing_nm = (*grid.spacing_nm[:-2], *(size / step for size in grid.spacing_nm[-2:]))
    psf = fft.ifftn(blur.transfer(Grid(shape, spacing_nm))).real
    return fft.fftshift(psf[..., ::step, ::step]) / psf.max()


def add_optics(
    image: ImageReport,
    stated: ImagingModel,
    optics: Optics,
    estimated: EstimatedOptics,
    fallback: Fallback,
) -> None:
    """Add `optics` to an image's entry. Each finding that costs much resolution is a warning too.

    Where the model does not fit, its aberrations and speckle are no ground for advice.
    """
    departures, fits = estimated.optics.at(*estimated.optics.centre_px), not fallback.is_withheld
    stated = stated.each_plane or stated
    model = with_departures(stated, departures)
    entry: OpticsReport = {
        "psf": "fitted" if estimated.freedom.psf else "kept",
        "speckle": "fitted" if estimated.freedom.speckle else "kept",
        "shared": estimated.is_shared,
        "psf_fwhm_nm": psf_width_nm(model.blur),
    }
    findings: list[str] = []
    if isinstance(blur := model.blur, Objective) and isinstance(stated.blur, Objective):
        waves = estimated.optics.over_field()[WAVES] + np.reshape(stated.blur.waves, (-1, 1, 1))
        _add_objective(entry, blur, optics, waves)
        if not np.isclose(blur.na, detection_pupil(optics).collected_na):
            image["effective_na"] = blur.na
        findings += _aperture_findings(blur, model.pixel_nm, optics, estimated)
        if fits:
            findings += _aberration_findings(entry, is_thick=model.haze is not None)
    if isinstance(model.illumination, RealSpeckle):
        grains_nm = model.illumination.grain_nm()
        entry["speckle_grain_range_nm"] = [float(grains_nm.min()), float(grains_nm.max())]
        if estimated.freedom.speckle and fits:
            findings += _speckle_findings(grains_nm, optics)
    if estimated.periodic_light is not None:
        entry["speckle"] = "periodic"
        findings += _periodic_findings(estimated.periodic_light)
    if stretch := departures[AXIAL_STRETCH]:
        entry["axial_stretch"] = float(np.exp(stretch))
        findings.append(
            f"The PSF is {np.exp(stretch):.2f} times as long as the z-step makes it, as when the "
            "sample's index is not the immersion's. Depths in the image are stretched alike."
        )
    if model.haze is not None and fits:
        findings.append("Layers out of focus were set aside. They can pass for a slight defocus.")
    image["warnings"] += [text for text in findings if isinstance(text, CodedWarning)]
    entry["findings"], image["optics"] = list(map(str, findings)), entry


def _add_objective(entry: OpticsReport, blur: Objective, optics: Optics, waves: np.ndarray) -> None:
    """`waves` has axes (mode, y, x). Each aberration is its root mean square over the field."""
    power = dict(zip(MODES, (waves**2).mean(axis=(1, 2)).tolist(), strict=True))
    focus_nm = waves[MODES.index("defocus")] * blur.defocus_nm_per_wave
    entry |= {
        "na": blur.na,
        "perfect_psf_fwhm_nm": psf_width_nm(Objective.of(detection_pupil(optics))),
        "aberrations_waves": {
            name: sum(power[mode] for mode in modes) ** 0.5
            for name, (modes, *_) in ABERRATIONS.items()
        },
        "central_waves": dict(zip(MODES, blur.waves, strict=True)),
        "defocus_nm": abs(float(focus_nm.mean())),
        "focus_range_nm": float(np.ptp(focus_nm)),
    }


def _aberration_findings(entry: OpticsReport, is_thick: bool) -> Iterator[str]:
    found = {name: waves for name, waves in entry["aberrations_waves"].items() if waves}
    is_blurred = np.linalg.norm(list(found.values())) > (
        THICK_WAVES if is_thick else MARECHAL_WAVES
    )
    for name, waves in sorted(found.items(), key=lambda pair: -pair[1]):
        _, title, remedy = ABERRATIONS[name]
        amount = f"{waves:.2f} waves RMS"
        if name == "defocus" and entry["focus_range_nm"] > entry["defocus_nm"]:
            amount += f" (the focus varies by {entry['focus_range_nm']:.0f} nm over the field)"
            remedy = "Level the sample, or use a smaller field."
        elif name == "defocus":
            amount += f" ({entry['defocus_nm']:.0f} nm)"
        text = f"{title} of {amount} was allowed for, but costs resolution. {remedy}"
        is_serious = is_blurred and waves > MARECHAL_WAVES / 2
        yield CodedWarning("aberration", text) if is_serious else text


def _aperture_findings(
    blur: Objective, pixel_nm: float, optics: Optics, estimated: EstimatedOptics
) -> Iterator[str]:
    pupil, na, wanted_na = detection_pupil(optics), blur.na, estimated.fit.wanted_na
    fitting_nm = estimated.fitting_pixel_nm
    ratio = fitting_nm / pixel_nm if fitting_nm else na / pupil.collected_na
    remedy = (
        f"A pixel size of {pixel_nm * ratio:.3g} nm, in place of {pixel_nm:.3g}, or an "
        f"emission at {pupil.wavelength_nm / ratio:.0f} nm, in place of {pupil.wavelength_nm:.0f}, "
        "would about fit the stated NA."
    )
    if wanted_na and np.linalg.norm(blur.waves) > 2 * MARECHAL_WAVES:
        return  # so blurred a PSF leaves the aperture unknown
    if wanted_na:
        remedy += " Correct the wrong value and reconstruct again."
        if not fitting_nm:
            remedy = (
                "No larger pixel size was found to fit either. Check the settings, use raw "
                "frames, and look for dust or faulty pixels on the camera."
            )
        text = (
            f"The frames are sharper than the stated NA of {pupil.na:g} allows, as if it were "
            f"{wanted_na:.2f}. {remedy}"
        )
        yield CodedWarning("aperture-too-low", text)
    elif ratio < NOTABLE_LOST_APERTURE:
        lost = f"The frames fit an NA of {na:.2f} better than the stated {pupil.na:g}"
        if optics.sample_index is None and WATER_NA_RANGE[0] < na < WATER_NA_RANGE[1]:
            yield f"{lost}, as is usual for a sample in water."
        else:
            text = f"{lost}, so that was used. Open any iris, and check the settings. {remedy}"
            yield CodedWarning("aperture-too-high", text)


def _speckle_findings(grains_nm: np.ndarray, optics: Optics) -> Iterator[str]:
    pupil = illumination_pupil(optics)
    allowed_nm = pupil.wavelength_nm / (2 * pupil.collected_na)
    finest, coarsest = grains_nm.min(), grains_nm.max()
    if coarsest > NOTABLY_COARSER * finest:
        angle = np.degrees(DIRECTIONS[grains_nm.argmax()])
        text = (
            f"The speckle is drawn out into streaks, at {angle:.0f}° from the x axis towards y: "
            f"its grain is {coarsest:.0f} nm along them and {finest:.0f} nm across. Little "
            "resolution is gained along them, and the stated figure is a mean over directions. "
            "Fill the objective's pupil evenly."
        )
        yield CodedWarning("streaked-speckle", text)
    elif finest > NOTABLY_COARSER * allowed_nm:
        text = (
            f"The speckle's grain is about {finest:.0f} nm, coarser than the {allowed_nm:.0f} nm "
            "that the optics allow, so the gain in resolution is smaller. Widen the beam to fill "
            "the objective's pupil, and check the focus: a sample far from it looks the same."
        )
        yield CodedWarning("coarse-speckle", text)


def _periodic_findings(light: PeriodicLight) -> Iterator[str]:
    yield (
        f"The light is no speckle, but a pattern that repeats every {light.period_nm:.0f} nm. "
        "It was measured in each frame and taken as known, in place of the method for speckle."
    )
    reaches = light.detection_cutoff_per_nm + light.reaches_per_nm()
    if reaches.max() > NOTABLY_ONE_SIDED * reaches.min():
        text = (
            f"The patterns reach {1 / reaches.max():.0f} nm in their best direction, but only "
            f"{1 / reaches.min():.0f} nm in their worst, which limits the stated resolution. "
            "Record fringes in three directions, and reconstruct them together."
        )
        yield CodedWarning("streaked-speckle", text)
