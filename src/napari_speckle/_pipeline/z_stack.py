"""A z-stack's planes, each recorded on its own, as the source of one volume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from numpy.polynomial import Polynomial

from .._base import Steps, part_of
from .._base.regions import Region, sizes
from .._calibration import KnownCalibration
from .._calibration.advice import NO_SPECKLE
from .._calibration.known import MAY_BE_MAPS
from .._optics.model import ImagingModel
from .._screening.validity import Validity
from .._solvers.blind.optics_fit import Freedom, OpticsFit
from .._solvers.blind.parameters import COUNT, TERMS, FieldOptics, with_departures
from .._solvers.field import Field
from .._solvers.observation import Observation
from .._solvers.z_stack.estimator import agreed_departures, fit_jointly, optics_spread
from .._solvers.z_stack.misfit import StackObservation, gather_planes
from .blind_optics import EstimatedOptics
from .calibrated_stack import CalibratedStack
from .execution.tasks import Task
from .source import Source

# Tuning and the optics use the planes that fluctuate most, this deep in Nyquist pixels: four PSFs.
PATCH_DEPTH_NYQUIST_PX = 8
# The first round sharpens the sample, and the optics settle in the others.
LEARNING_ROUNDS = 4
# A loss of light from plane to plane is bleaching if it is this many times the scatter about it.
CLEAR_LOSS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class StackSource(Source):
    """Its own `frames` and `calibration` are the middle plane's, with the model of the volume."""

    planes: Sequence[Source]  # the `unit` of each follows its brightness, as bleaching left it
    speckle_over_noise: float

    @property
    def recordings(self) -> Sequence[Source]:
        return self.planes

    def observe(
        self,
        region: Region,
        half: int | None = None,
        core: Region | None = None,
        fault_variance: np.ndarray | None = None,
    ) -> Steps[Observation]:
        planes = (plane.observe(region[1:], half) for plane in self.planes[region[0]])
        return gather_planes(self._field(region), planes, self.speckle_over_noise * self.bin_px**2)

    def observe_mean(self, region: Region, core: Region) -> Observation:
        planes = [plane.observe_mean(region[1:], core[1:]) for plane in self.planes[region[0]]]
        mean, noise = np.stack([(plane.mean, plane.noise_variance) for plane in planes], axis=1)
        return Observation(self._field(region), tuple, self.frames.shape[0], mean, noise)

    def _field(self, region: Region) -> Field:
        depth, *sides = sizes(region)
        model = with_departures(self.model, self.departures(region))
        return Field.around(model, (depth, *(side // self.bin_px for side in sides)))

    def to_camera(self, image: np.ndarray, region: Region) -> np.ndarray:
        pairs = zip(self.planes[region[0]], image, strict=True)
        return np.array([plane.to_camera(each, region[1:]) for plane, each in pairs])


@dataclass(frozen=True, eq=False)
class CalibratedZStack(CalibratedStack):
    """The calibrated planes as one volume. `plane_activity` is how much each fluctuates."""

    plane_activity: np.ndarray

    def tuning_patch(self, longest_px: Sequence[float]) -> Region:
        planes = round(PATCH_DEPTH_NYQUIST_PX * self.source.calibration.model.nyquist_px[0])
        depth = min(len(self.plane_activity), planes)
        first = int(np.convolve(self.plane_activity, np.ones(depth), "valid").argmax())
        return (slice(first, first + depth), *super().tuning_patch(longest_px)[1:])

    def optics_tasks(self, freedom: Freedom, first: EstimatedOptics | None) -> list[Task]:
        patch, halves = self.tuning_patch((inf, inf)), (0, 1) if freedom.psf else ()
        return [Task(fit_optics_to_half, self.source, (patch, half, freedom)) for half in halves]

    def optics_from(self, results: list[np.ndarray], freedom: Freedom) -> EstimatedOptics:
        """One PSF for the whole volume: the departures on which the two halves agree."""
        model, coefficients = self.source.calibration.model, np.zeros((COUNT, TERMS))
        if results:
            spread = optics_spread(model, freedom)
            coefficients[:, 0] = agreed_departures(results[0], results[1], spread)
        everywhere = FieldOptics(coefficients, np.zeros(2), np.ones(2), np.zeros((2, 2)))
        fit = OpticsFit(model.blur, model.illumination, coefficients, None)
        return EstimatedOptics(fit, everywhere, freedom)


def with_camera_of(found: CalibratedStack) -> KnownCalibration:
    """What was given, and the camera that one plane showed, for the others to share."""
    calibration, known = found.source.calibration, found.source.calibration.known
    if calibration.gain is None or known.noise_spectrum is not None:
        return known
    missing = [name for name in MAY_BE_MAPS if getattr(known, name) is None]
    return replace(known, **{name: getattr(calibration, name) for name in missing})


def join_planes(
    planes: list[CalibratedStack], model: ImagingModel, known: KnownCalibration
) -> CalibratedStack:
    """The calibrated planes of a z-stack as one stack, whose `model` is that of the volume."""
    sources = [each.source for each in planes]
    middle, wanted = sources[len(sources) // 2], planes[0].wanted
    has_speckle = any(source.calibration.has_speckle for source in sources)
    power = np.ones(len(sources))
    if known.correct_power:
        power = bleaching(np.array([source.calibration.mean.mean() for source in sources]))

    def as_plane(source: Source, own_power: float) -> Source:
        # A plane beyond the sample has no speckle to show, which is no fault.
        warnings = tuple(
            w for w in source.calibration.warnings if not has_speckle or w != NO_SPECKLE
        )
        calibration = replace(source.calibration, known=known, warnings=warnings)
        return replace(source, calibration=calibration, unit=middle.unit * own_power)

    count = min(source.frames.shape[0] for source in sources)
    validity = Validity(
        [source.validity.planes[0] for source in sources],
        np.array([source.validity.used[0, :count] for source in sources]),
        (len(sources), *middle.frames.shape[1:]),
        middle.validity.first_number,
    )
    activity = np.array([each.activity for each in planes]) / power[:, None, None]
    widefield = np.array([each.widefield for each in planes])
    noise = float(middle.calibration.noise_variance(widefield.mean(axis=0), wanted).mean())
    source = StackSource(
        frames=middle.frames,
        calibration=replace(middle.calibration, model=model, known=known, has_speckle=has_speckle),
        unit=middle.unit,
        validity=validity,
        planes=[as_plane(*pair) for pair in zip(sources, power.tolist(), strict=True)],
        speckle_over_noise=max(float(np.mean(activity**2)) / noise - 1, 0.05),
    )
    volume = (slice(0, len(sources)), *wanted)
    return CalibratedZStack(
        source, widefield, volume, activity.sum(axis=0), activity.mean(axis=(1, 2))
    )


def bleaching(light: np.ndarray) -> np.ndarray:
    """Each plane's relative power, from its mean light.

    Light that is out of focus still reaches the camera, so every plane of a wide field holds as
    much as the next. Only a steady loss counts, since light also leaves a small field sideways.
    """
    depth = np.arange(len(light))
    if light.min() > 0:
        for degree in range(min(2, len(light) - 3), 0, -1):
            trend = Polynomial.fit(depth, np.log(light), degree)(depth)
            is_steady = abs(np.sign(np.diff(trend)).mean()) == 1
            if is_steady and np.ptp(trend) > CLEAR_LOSS * np.std(np.log(light) - trend):
                return np.exp(trend) / np.exp(trend).mean()
    return np.ones(len(light))


def fit_optics_to_half(
    source: Source, patch: Region, half: int, freedom: Freedom
) -> Steps[np.ndarray]:
    """The departures from the stated optics that one half of the frames shows."""
    observation = yield from part_of(source.observe(patch, half), 0, 0.05)
    assert isinstance(observation, StackObservation)
    fitting = fit_jointly(observation, optics_spread(source.model, freedom), LEARNING_ROUNDS)
    return (yield from part_of(fitting, 0.05, 1))[-1]
