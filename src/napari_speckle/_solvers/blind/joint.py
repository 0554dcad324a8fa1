"""Descending on the samples of several patches and on the optics that they share, together.

The optics are `coefficients` with axes (parameter, term of the field). Each has a `spread`: how
far from zero it may plausibly be, or 0 to hold it still.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.steps import Steps
from ..lbfgs import LONGEST_STEP, minimise
from ..observation import Observation
from ..problem import Descent
from .patch_misfit import Gradients, JoinedMisfit, PatchMisfit, informations
from .tile_optics import TileOptics

# No model of real frames is right to better than this share of their brightness.
MODEL_ERROR = 0.01
# Share of each coefficient's own curvature that is added to it, so that steps stay short along
# the valleys in which one parameter makes up for another.
DAMPING = 0.03
# The samples' preconditioner takes about this share of a Newton step, and the optics' must too.
STEP_SHARE = 0.3
# A step changes no coefficient by more than this share of its spread.
LONGEST_OPTICS_STEP = 0.6
# Of the spread: long enough to feel a blur, which has no slope at zero, and still nearly linear.
SECANT_SHARE = 0.3


@dataclass(eq=False)
class Patch:
    observation: Observation
    misfit: PatchMisfit
    sample: np.ndarray
    terms: np.ndarray  # of the field, at its centre
    regularisation: float


@dataclass(frozen=True, eq=False)
class Curvature:
    """A patch's information on its optics, once its brightness has made up for what it can."""

    information: np.ndarray
    following: np.ndarray  # the change of log brightness that makes up for each parameter
    on_brightness: float

    @classmethod
    def of(cls, whole: np.ndarray) -> "Curvature":
        """From one of `informations`."""
        own, shared = whole[-1, -1] + 1, whole[-1, :-1]
        return cls(whole[:-1, :-1] - np.outer(shared, shared) / own, -shared / own, own)

    def slope(self, sample: np.ndarray, found: Gradients) -> np.ndarray:
        """The gradient in the optics, as the sample's brightness follows them."""
        return found.by_optics + self.through_brightness(sample, found.by_sample)

    def through_brightness(self, sample: np.ndarray, by_sample: np.ndarray) -> np.ndarray:
        return np.vdot(sample, by_sample) * self.following


def curvatures_of(
    patches: list[Patch], coefficients: np.ndarray, spread: np.ndarray, towards_zero: bool = False
) -> list[Curvature]:
    """From secants that lead away from zero, to guide steps, or to zero, to judge what is lost."""
    sizes = SECANT_SHARE * spread.max(axis=1)
    common = coefficients @ np.mean([patch.terms for patch in patches], axis=0)
    alike: dict[tuple[TileOptics, tuple[float, ...]], list[Patch]] = {}
    for patch in patches:
        # Patches whose optics are nearly the same can then share their secants.
        grain = np.where(sizes > 0, sizes / 2, 1e-9)
        own = common + grain * np.rint((coefficients @ patch.terms - common) / grain)
        alike.setdefault((patch.misfit.optics, tuple(own)), []).append(patch)
    curvatures: dict[Patch, np.ndarray] = {}
    for (optics, values), members in alike.items():
        own, steps = np.array(values), np.copysign(sizes, values)
        if towards_zero:
            steps = -np.copysign(np.maximum(np.abs(own), sizes / 10), own) * (sizes > 0)
        strata = [patch.misfit.strata(patch.sample) for patch in members]
        curvatures.update(zip(members, informations(optics, strata, own, steps), strict=True))
    return [Curvature.of(curvatures[patch]) for patch in patches]


def error_of_any_model(curvatures: list[Curvature]) -> float:
    """Twice the rise in the divergence if the samples' brightness were off by `MODEL_ERROR`."""
    return MODEL_ERROR**2 * sum(curvature.on_brightness for curvature in curvatures)


def information(
    patches: list[Patch], curvatures: list[Curvature], spread: np.ndarray
) -> np.ndarray:
    """On the free coefficients, from their spread and from all the patches."""
    parameter, term = np.nonzero(spread)
    return np.diag(_prior_precision(curvatures, spread)) + sum(
        curvature.information[np.ix_(parameter, parameter)] * np.outer(*[patch.terms[term]] * 2)
        for patch, curvature in zip(patches, curvatures, strict=True)
    )


def descend(
    patches: list[Patch],
    curvatures: list[Curvature],
    coefficients: np.ndarray,
    spread: np.ndarray,
    evaluations: int,
    moves_samples: bool = True,
) -> Steps[tuple[np.ndarray, float]]:
    """Improve each patch's `sample` in place. Return better `coefficients`, and their cost."""
    free, precision = spread > 0, _prior_precision(curvatures, spread)
    level = max(float(patch.sample.mean()) for patch in patches)
    descents = [Descent(p.observation, p.sample, p.regularisation, level) for p in patches]
    # The gradient vanishes where φ is zero.
    starts = [
        np.sqrt(patch.sample + 1e-5 * descent.penalty.brightness)
        for patch, descent in zip(patches, descents, strict=True)
    ]
    edges = np.cumsum([free.sum(), *(root.size for root in starts)])[:-1]
    known = information(patches, curvatures, spread)
    wanted, groups = spread.max(axis=1) > 0, _groups(patches, coefficients, spread)
    places = [np.cumsum([0, *(starts[n].size for n in group)]).tolist() for group in groups]
    misfits = [
        JoinedMisfit([patches[n].misfit for n in group], own[:-1])
        for group, own in zip(groups, places, strict=True)
    ]
    covariance = STEP_SHARE * np.linalg.inv(known + DAMPING * np.diag(np.diag(known)))

    def split(vector: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        first, *flat = np.split(vector, edges)
        parts = zip(flat, starts, strict=True)
        return first, [values.reshape(root.shape).astype(root.dtype) for values, root in parts]

    def unpack(point: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], list[float]]:
        """The coefficients, each φ, and the brightness by which its square follows the optics."""
        change = np.zeros_like(coefficients)
        change[free], roots = split(point)
        pairs = zip(patches, curvatures, strict=True)
        gains = [float(np.exp(each.following @ change @ patch.terms)) for patch, each in pairs]
        return coefficients + change, roots, gains

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        now, roots, gains = unpack(point)
        total = 0.5 * float(now[free] ** 2 @ precision)
        samples = [(gain * root * root).ravel() for gain, root in zip(gains, roots, strict=True)]
        by_coefficients, by_roots = np.zeros_like(now), {}
        for group, own, misfit in zip(groups, places, misfits, strict=True):
            terms = patches[group[0]].terms
            found = misfit(np.concatenate([samples[n] for n in group]), now @ terms, wanted)
            total += found.cost
            by_coefficients += np.outer(found.by_optics, terms)
            for n, by_sample in zip(group, np.split(found.by_sample, own[1:-1]), strict=True):
                following = curvatures[n].through_brightness(samples[n], by_sample)
                by_coefficients += np.outer(following, patches[n].terms)
                # The penalty is blind to the gain, or it would choose optics that dim the sample.
                rough, by_root = descents[n].penalty(roots[n])
                total += rough
                by_roots[n] = by_root.ravel() + 2 * gains[n] * roots[n].ravel() * by_sample
        by_samples = (by_roots[n] * moves_samples for n in range(len(patches)))
        return total, np.concatenate([by_coefficients[free] + now[free] * precision, *by_samples])

    def precondition(gradient: np.ndarray) -> np.ndarray:
        by_optics, by_roots = split(gradient)
        pairs = zip(descents, by_roots, strict=True)
        steps = (descent.precondition(by_root).ravel() for descent, by_root in pairs)
        return np.concatenate([covariance @ by_optics, *steps])

    def step_size(step: np.ndarray, point: np.ndarray) -> float:
        of_samples = np.linalg.norm(step[edges[0] :]) / np.linalg.norm(point[edges[0] :])
        of_optics = np.abs(step[: edges[0]] / spread[free]).max(initial=0)
        return float(max(of_samples, LONGEST_STEP * of_optics / LONGEST_OPTICS_STEP))

    start = np.concatenate([np.zeros(edges[0]), *(root.ravel() for root in starts)])
    found = yield from minimise(
        cost, start, precondition, most_evaluations=evaluations, tolerance=0, step_size=step_size
    )
    best, roots, gains = unpack(found.point)
    for patch, root, gain in zip(patches, roots, gains, strict=True):
        patch.sample = gain * root * root
    return best, found.cost


def _groups(patches: list[Patch], coefficients: np.ndarray, spread: np.ndarray) -> list[list[int]]:
    """The numbers of the patches whose tiles can be taken together."""
    is_even = not (spread[:, 1:].any() or coefficients[:, 1:].any())
    groups: dict[object, list[int]] = {}
    for number, patch in enumerate(patches):
        kind = (patch.misfit.optics, patch.misfit.weight) if is_even else number
        groups.setdefault(kind, []).append(number)
    return list(groups.values())


def _prior_precision(curvatures: list[Curvature], spread: np.ndarray) -> np.ndarray:
    """A plausible departure costs as much as the error that any model of real frames has."""
    return (1 + error_of_any_model(curvatures)) / spread[spread > 0] ** 2
