"""Which frequencies of the sample the mean and the covariance of the frames determine.

With D_psf and D_spec the supports of the blur and of the speckle, and A ⊖ B = {a − b}:
the mean gives D_psf, the covariance gives D_spec ⊖ D_spec if D_spec lies within D_psf, and
nothing outside D_psf ⊖ D_spec reaches the frames. What lies between is an open question (Idier
et al., "On the super-resolution capacity of imagers using unknown speckle illuminations").
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._base import SpeckleError
from .imaging import imaging_model, nyquist_nm, sampling_warnings, theoretical_blur
from .optics import (
    Optics,
    detection_pupil,
    illumination_pupil,
    is_doubtful_two_photon,
    is_two_photon,
    modality_of,
)
from .pupil import Pupil, axial_frequency_per_nm, in_sample

_RADII = 129


class Verdict(IntEnum):
    """Whether the mean and the covariance of the frames determine a frequency of the sample."""

    LOST = 0
    UNDECIDED = 1
    IDENTIFIABLE = 2


@dataclass(frozen=True, eq=False)
class Domain:
    """A solid of revolution: its span of axial frequencies at each lateral one, in 1/nm."""

    lateral: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def radius(self) -> float:
        """The radius of the disk that it projects to, which is the domain in 2D."""
        return float(self.lateral[-1])

    def minus(self, other: "Domain") -> "Domain":
        """The set of differences, self ⊖ other."""
        lateral = np.linspace(0, self.radius + other.radius, _RADII)
        ours, theirs = self.lateral[:, None], other.lateral
        slack = max(self.lateral[1], other.lateral[1]) / 2
        lows, highs = self.low[:, None] - other.high, self.high[:, None] - other.low
        # Two lateral vectors can differ by any length that closes a triangle with them.
        pairs = [(abs(ours - theirs) <= q + slack) & (q <= ours + theirs + slack) for q in lateral]
        low, high = np.transpose([(lows[pair].min(), highs[pair].max()) for pair in pairs])
        return Domain(lateral, low, high)

    def shared_with(self, other: "Domain") -> "Domain":
        """The intersection, of two domains that hold the lateral plane."""
        lateral = np.linspace(0, min(self.radius, other.radius), _RADII)
        low = np.maximum(*(np.interp(lateral, x.lateral, x.low) for x in (self, other)))
        high = np.minimum(*(np.interp(lateral, x.lateral, x.high) for x in (self, other)))
        return Domain(lateral, low, high)

    def holds(self, lateral: np.ndarray, axial: np.ndarray | None) -> np.ndarray:
        """Whether a frequency, or its opposite, is inside: a real sample ties the two."""
        inside = np.abs(lateral) <= self.radius
        if axial is None:
            return inside
        low, high = (np.interp(np.abs(lateral), self.lateral, z) for z in (self.low, self.high))
        return inside & (((low <= axial) & (axial <= high)) | ((low <= -axial) & (-axial <= high)))


def cap(pupil: Pupil) -> Domain:
    """The support of a coherent field."""
    lateral = np.linspace(0, pupil.na / pupil.wavelength_nm, _RADII)
    axial = axial_frequency_per_nm(pupil, lateral)
    return Domain(lateral, axial, axial)


def torus(pupil: Pupil) -> Domain:
    """The support of an intensity, cap ⊖ cap."""
    radius = pupil.na / pupil.wavelength_nm
    lateral = np.linspace(0, 2 * radius, _RADII)
    high = axial_frequency_per_nm(pupil, radius - lateral) - axial_frequency_per_nm(pupil, radius)
    return Domain(lateral, -high, high)


@dataclass(frozen=True, eq=False)
class Prospects:
    """What a set-up can resolve with unlimited frames and photons."""

    classical: Domain  # what even illumination gives
    identifiable: tuple[Domain, ...]
    reachable: Domain  # what affects the frames at all
    nyquist_pixel_nm: float
    nyquist_z_step_nm: float
    pixel_nm: float | None
    warnings: tuple[str, ...]
    remarks: tuple[str, ...]  # on the light, where `warnings` are on the sampling

    @property
    def classical_nm(self) -> float:
        """The finest lateral period that even illumination shows."""
        return 1 / self.classical.radius

    @property
    def best_nm(self) -> float:
        """The finest lateral period that is identifiable."""
        return 1 / max(domain.radius for domain in self.identifiable)

    @property
    def classical_axial_nm(self) -> float | None:
        """The finest axial period under even light; None for a cap, which tells no depths apart."""
        thickness = float(np.max(self.classical.high - self.classical.low))
        return 2 / thickness if thickness else None

    @property
    def best_axial_nm(self) -> float:
        """The finest axial period that is identifiable."""
        return 1 / max(float(domain.high.max()) for domain in self.identifiable)

    def verdict(self, lateral: np.ndarray, axial: np.ndarray | None = None) -> np.ndarray:
        """The `Verdict` of each frequency: of a thin sample unless `axial` is given."""
        known = np.any([domain.holds(lateral, axial) for domain in self.identifiable], axis=0)
        rest = np.where(self.reachable.holds(lateral, axial), Verdict.UNDECIDED, Verdict.LOST)
        return np.where(known, Verdict.IDENTIFIABLE, rest)

    def summary(self) -> list[str]:
        """The plan in plain sentences."""
        depth = self.classical_axial_nm
        lines = [
            f"Best possible resolution: {self.best_nm:.0f} nm, against {self.classical_nm:.0f} nm "
            f"without speckle ({self.classical_nm / self.best_nm:.2f} times finer).",
            f"In depth, from volumes: {self.best_axial_nm:.0f} nm, against "
            f"{f'{depth:.0f} nm' if depth else 'none'} without speckle.",
            f"Pixels should be at most {self.nyquist_pixel_nm:.0f} nm, and z-steps at most "
            f"{self.nyquist_z_step_nm:.0f} nm.",
            *self.warnings,
        ]
        if self.pixel_nm is not None and not self.warnings:
            lines.append(f"Pixels of {self.pixel_nm:g} nm are fine enough.")
        return [*lines, *self.remarks]


def plan(
    optics: Optics, pixel_nm: float | None = None, z_step_nm: float | None = None
) -> Prospects:
    """Work out the domains, and judge the sampling if it is given."""
    if not modality_of(optics).has_lens:
        raise SpeckleError(
            "A plan needs an NA, which photoacoustics lacks. There, speckle gives the square of "
            "the sample up to twice the transducer's highest frequency."
        )
    if pixel_nm is None and z_step_nm is not None:
        raise SpeckleError("A z-step needs the pixel size too. Give it (`pixel_nm`).")
    seen, lit = detection_pupil(optics), illumination_pupil(optics)
    if optics.modality == "coherent":
        blur, speckle = cap(seen), cap(lit)
        shared = min(blur, speckle, key=lambda domain: domain.radius)
        from_mean: tuple[Domain, ...] = ()
    else:
        blur, speckle = torus(in_sample(seen)), torus(in_sample(lit))
        if is_two_photon(optics):
            speckle = speckle.minus(speckle)
        shared, from_mean = blur.shared_with(speckle), (blur,)
    warnings = []
    if pixel_nm is not None:
        model = imaging_model(optics, pixel_nm, z_step_nm=z_step_nm, vectorial=True)
        warnings = sampling_warnings(model)
    z_limit_nm, _, pixel_limit_nm = nyquist_nm(theoretical_blur(optics, 3, vectorial=True))
    return Prospects(
        classical=blur,
        identifiable=(*from_mean, shared.minus(shared)),
        reachable=blur.minus(speckle),
        nyquist_pixel_nm=pixel_limit_nm,
        nyquist_z_step_nm=z_limit_nm,
        pixel_nm=pixel_nm,
        warnings=tuple(warnings),
        remarks=tuple(_remarks(optics)),
    )


def _remarks(optics: Optics) -> Iterator[str]:
    pupil = detection_pupil(optics)
    if optics.modality == "fluorescence" and pupil.na > pupil.index:
        yield (
            f"In a sample of index {pupil.index:g}, the objective collects only NA "
            f"{pupil.collected_na:.2f} of its {pupil.na:g}, except at the coverslip."
        )
    if is_two_photon(optics):
        yield (
            "The excitation is taken as two-photon. The finer half of its speckle's frequencies "
            "is faint, so expect less than the best possible resolution."
        )
    if is_doubtful_two_photon(optics):
        yield "Are the two wavelengths swapped? That way round, they would suit an ordinary dye."
