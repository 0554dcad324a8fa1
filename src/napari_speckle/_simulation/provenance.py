"""What a simulated stack says about itself, in a file or in a layer."""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

from .._optics.optics import Optics, detection_pupil, illumination_pupil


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
