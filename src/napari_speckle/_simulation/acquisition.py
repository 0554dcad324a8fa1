"""All that describes a simulated acquisition, and what its file or layer says of it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._optics.optics import Optics, detection_pupil, illumination_pupil
from .faults import Camera, Faults
from .microscope import Microscope
from .samples import own_time_step_s


# `simulate` takes its signature and its docstring from this class, so both are public.
@dataclass(frozen=True, kw_only=True, eq=False)
class Acquisition:
    """Simulate frames of a sample under random speckle.

    Parameters
    ----------
    sample
        A name, or a nonnegative array with pixels `upsample` times finer than the camera's,
        which is mirrored beyond the field's sides. "filaments", "star" and "beads" are drawn to
        the scale of the optics. "cell", its parts "cytosol", "puncta", "reticulum", "rows",
        "nucleus" and "vesicles", and the test "chart" have sizes in nm. So has "living", a cell
        whose fibres sway, whose vesicles travel, and whose dots come and go.
    optics
        The objective, the light and the modality.
    pixel_nm
        The camera's pixel size in the sample.
    shape
        The field in camera pixels, (y, x) or (z, y, x). By default all that an array fills,
        and otherwise (128, 128) or (16, 48, 48).
    frames
        The number of illuminations.
    time_step_s
        From one frame to the next. By default 0.01 for the living cell, and otherwise unknown.
    photons
        The sample's mean, in photons a camera pixel and frame.
    unbound_fraction
        The share of those photons that comes from a smooth pool of free dye, from 0 to 1. By
        default the samples with sizes in nm have their own, and the others none.
    microscope
        Makes fluorescence vectorial, with this objective and beam. Without one, light is scalar
        and `Optics.sample_index` has no effect.
    camera
        Photon and read noise. Fluorescence has ``Camera()`` unless `snr_db` is given.
    snr_db
        White Gaussian noise in place of a camera's: the frames' mean square over the noise's
        variance, in dB. ``math.inf`` gives none. The other modalities have 30 by default.
    seed
        The same seed gives the same sample, speckle and noise.
    upsample
        How many times finer the truth is than the camera's grid, along every axis.
    z_step_nm
        The distance between planes. Makes the sample, and the frames, three-dimensional.
    holograms
        Record only the field in the plane ``depth // 2`` of a coherent volume.
    refocus
        Record a z-stack plane by plane, with patterns that are "replayed" or "fresh" at each.
        Otherwise the speckle stands still in the sample through each volume.
    psf
        A point spread function on the camera's grid, in place of the theoretical one.
        Photoacoustics has a band-pass one by default.
    periodic
        Let the field wrap around. Otherwise the sample goes on past its sides, as a real one.
    faults
        Low speckle contrast, haze, flicker, bleaching, movement, hot pixels and patterns that are
        replayed.
    keep_illuminations
        Return the illuminations too.

    Returns
    -------
    Simulation

    Notes
    -----
    Frame m is h ⊗ (ρ·E_m) + ε_m. E_m comes from a pupil filled with independent complex
    Gaussian amplitudes: it is their field in coherent imaging and its intensity in
    fluorescence. In photoacoustics it is an independent exponential variable at each point.
    An excitation wavelength above the emission's means two photons: E_m is then the squared
    intensity, scaled to a mean of 1.
    """

    sample: str | ArrayLike = field(default="filaments", kw_only=False)
    optics: Optics
    pixel_nm: float
    shape: tuple[int, ...] | None = None
    frames: int = 200
    time_step_s: float | None = None
    photons: float = 100.0
    unbound_fraction: float | None = None
    microscope: Microscope | None = None
    camera: Camera | None = None
    snr_db: float | None = None
    seed: int = 0
    upsample: int = 2
    z_step_nm: float | None = None
    holograms: bool = False
    refocus: str | None = None
    psf: ArrayLike | None = None
    periodic: bool = False
    faults: Faults | None = None
    keep_illuminations: bool = False


def simulation_facts(sample_name: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The `record`, and the optics that a microscope's file would hold, of a simulation.

    `settings` are the keywords that `simulate` was given.
    """
    plain = {
        name: asdict(value) if is_dataclass(value) and not isinstance(value, type) else value
        for name, value in settings.items()
        if name != "psf"
    }
    facts: dict[str, Any] = {"record": {"simulation": {"sample": sample_name, **plain}}}
    facts["time_step_s"] = settings.get("time_step_s") or own_time_step_s(sample_name)
    optics: Optics = settings["optics"]
    if optics.modality != "photoacoustic":
        facts["na"] = optics.na
        facts["emission_nm"] = (detection_pupil(optics).wavelength_nm,)
        facts["excitation_nm"] = (illumination_pupil(optics).wavelength_nm,)
    return facts


def simulated_settings(record: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The settings in a simulated stack's record; empty for any other stack."""
    settings = (record or {}).get("simulation")
    return settings if isinstance(settings, Mapping) else {}


def recorded_frame_axis(record: Mapping[str, Any] | None, axes: str) -> str | None:
    """The letter of the frame axis of simulated volumes, about which nobody need be asked."""
    return "T" if axes == "TZYX" and simulated_settings(record) else None
