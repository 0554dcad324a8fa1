"""The state of a blind fit, a round of L-BFGS on it, and the test of which departures to keep."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base import Steps, part_of
from ..._optics.model import Grid, ImagingModel
from ..lbfgs import LONGEST_STEP, minimise
from ..problem import Descent
from . import parameters as index
from .parameters import only, with_departures
from .patch import Curvature, JointMisfit, Patch, curvatures_of

# A round is this many evaluations, after which the curvature is measured again.
EVALUATIONS = 9
# No model of real frames is right to better than this share of their brightness.
MODEL_ERROR = 0.01
# Evidence is twice the fall in the divergence. A needless departure gets some by chance, and some
# for each Nyquist pixel from the way in which its sample makes up for it.
CHANCE, OVERFIT = 60.0, 0.1
# Share of each coefficient's own curvature that is added to it, so that steps stay short along
# the valleys in which one parameter makes up for another.
DAMPING = 0.03
# The samples' preconditioner takes about this share of a Newton step, and the optics' must too.
STEP_SHARE = 0.3
# A step changes no coefficient by more than this share of its spread.
LONGEST_OPTICS_STEP = 0.6

# A departure under this share of its spread changes no image.
NEGLIGIBLE = 0.15


@dataclass(frozen=True, eq=False)
class FitState:
    """How far a fit has come. Each step takes one and returns another; no array is changed.

    `coefficients` are the departures from the `start`, with axes (parameter, term of the field).
    `spread` is the standard deviation of each one's Gaussian prior, or 0 to hold it fixed.
    """

    patches: list[Patch]
    coefficients: np.ndarray
    spread: np.ndarray
    curvatures: Sequence[Curvature] = ()  # of each patch, as last measured
    cost: float = np.inf  # after the last round
    done: float = 0.0  # of the progress bar

    @property
    def start(self) -> ImagingModel:
        """The model that coefficients of zero describe."""
        return self.patches[0].optics.start

    @property
    def grid(self) -> Grid:
        """A coarse one, on which to compare transfer functions."""
        return Grid((32, 32), (0.4 / self.start.blur.cutoff_per_nm[-1],) * 2)

    def models(self) -> list[ImagingModel]:
        """The fitted model at each patch."""
        return [with_departures(self.start, self.coefficients @ p.terms) for p in self.patches]

    def with_coefficients(self, where: Any, value: np.ndarray | float) -> "FitState":
        """A copy in which ``coefficients[where] = value``."""
        coefficients = self.coefficients.copy()
        coefficients[where] = value
        return replace(self, coefficients=coefficients)

    def with_spread(self, where: Any, value: np.ndarray | float) -> "FitState":
        """A copy in which ``spread[where] = value``."""
        spread = self.spread.copy()
        spread[where] = value
        return replace(self, spread=spread)

    def with_samples(self, samples: Iterable[np.ndarray]) -> "FitState":
        """A copy with another sample for each patch."""
        pairs = zip(self.patches, samples, strict=True)
        return replace(self, patches=[replace(patch, sample=sample) for patch, sample in pairs])

    def with_optics(self, **changes: Any) -> "FitState":
        """A copy with other fields in every patch's `TileOptics`."""
        patches = [replace(p, optics=replace(p.optics, **changes)) for p in self.patches]
        return replace(self, patches=patches)

    def on_all_frames(self) -> "FitState":
        """A copy that holds no frames out."""
        return replace(self, patches=[replace(patch, half=0) for patch in self.patches])

    def back_to(self, earlier: "FitState") -> "FitState":
        """An earlier state's estimates, with this one's curvatures and progress."""
        state = self.with_samples(patch.sample for patch in earlier.patches)
        return replace(earlier, patches=state.patches, curvatures=self.curvatures, done=self.done)

    def model_error(self) -> float:
        """Twice the rise in the divergence if the samples' brightness were off by `MODEL_ERROR`."""
        return MODEL_ERROR**2 * sum(curvature.on_brightness for curvature in self.curvatures)

    def least_evidence(self) -> float:
        """What a departure must gain to be kept: more than chance, overfitting or model error."""
        fields = [patch.observation.field for patch in self.patches]
        pixels = sum(np.prod(np.divide(f.camera_shape, f.model.nyquist_px)) for f in fields)
        return float(CHANCE + OVERFIT * pixels + 4 * self.model_error())

    def prior_precision(self) -> np.ndarray:
        """Of each free coefficient. A departure of one spread costs as much as the model error."""
        return (1 + self.model_error()) / self.spread[self.spread > 0] ** 2

    def information(self) -> np.ndarray:
        """The matrix on the free coefficients, from their prior and from all the patches."""
        parameter, term = np.nonzero(self.spread)
        return np.diag(self.prior_precision()) + sum(
            curvature.information[np.ix_(parameter, parameter)] * np.outer(*[patch.terms[term]] * 2)
            for patch, curvature in zip(self.patches, self.curvatures, strict=True)
        )


def one_round(state: FitState, moves_samples: bool = True, length: int = 1) -> Steps[FitState]:
    """Measure the curvatures, and descend for `length` times the usual number of evaluations.

    Unless it `moves_samples`, it only rescales them.
    """
    # The speckle is alike all over the field.
    speckle = with_departures(state.start, state.coefficients[:, 0]).illumination
    state = state.with_optics(band=speckle)
    state = replace(
        state, curvatures=curvatures_of(state.patches, state.coefficients, state.spread)
    )
    # Periodic light shows some of a sample's frequencies only faintly, and they come slowly.
    count = EVALUATIONS if state.patches[0].has_halves else 2 * EVALUATIONS
    count = count if moves_samples else EVALUATIONS // 2
    # The number of rounds is not known, so each takes a share of what is left.
    done = state.done + (1 - state.done) * count / (3 * EVALUATIONS)
    state = yield from part_of(_descend(state, length * count, moves_samples), state.done, done)
    return replace(state, done=done)


def _descend(state: FitState, evaluations: int, moves_samples: bool) -> Steps[FitState]:
    """The variables are the free coefficients' changes, then each patch's φ, where ρ = gain·φ²."""
    patches, curvatures, spread = state.patches, state.curvatures, state.spread
    free, precision, known = spread > 0, state.prior_precision(), state.information()
    covariance = STEP_SHARE * np.linalg.inv(known + DAMPING * np.diag(np.diag(known)))
    level = max(float(patch.sample.mean()) for patch in patches)
    descents = {p: Descent(p.observation, p.sample, p.regularisation, level) for p in patches}
    # The gradient vanishes where φ is zero.
    starts = [np.sqrt(p.sample + 1e-5 * descents[p].penalty.brightness) for p in patches]
    edges = np.cumsum([free.sum(), *(root.size for root in starts)])[:-1]
    misfits = [(group, JointMisfit([patches[n] for n in group])) for group in _groups(state)]

    def split(vector: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        first, *flat = np.split(vector, edges)
        parts = zip(flat, starts, strict=True)
        return first, [values.reshape(root.shape).astype(root.dtype) for values, root in parts]

    def unpack(point: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], list[float]]:
        change = np.zeros(spread.shape)
        change[free], roots = split(point)
        pairs = zip(patches, curvatures, strict=True)
        gains = [float(np.exp(c.brightness_slopes @ change @ patch.terms)) for patch, c in pairs]
        return state.coefficients + change, roots, gains

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        now, roots, gains = unpack(point)
        total = 0.5 * float(now[free] ** 2 @ precision)
        samples = [gain * root * root for gain, root in zip(gains, roots, strict=True)]
        by_coefficients, by_roots = np.zeros_like(now), {}
        for group, misfit in misfits:
            terms = patches[group[0]].terms
            found = misfit([samples[n] for n in group], now @ terms, spread.max(axis=1) > 0)
            total += found.cost
            by_coefficients += np.outer(found.by_optics, terms)
            for n, by_sample in zip(group, found.by_samples, strict=True):
                by_gain = curvatures[n].through_brightness(samples[n], by_sample)
                by_coefficients += np.outer(by_gain, patches[n].terms)
                # The penalty is blind to the gain, or it would choose optics that dim the sample.
                rough, by_root = descents[patches[n]].penalty(roots[n])
                total += rough
                by_roots[n] = by_root.ravel() + 2 * gains[n] * roots[n].ravel() * by_sample
        by_samples = (by_roots[n] * moves_samples for n in range(len(patches)))
        return total, np.concatenate([by_coefficients[free] + now[free] * precision, *by_samples])

    def precondition(gradient: np.ndarray) -> np.ndarray:
        by_optics, by_roots = split(gradient)
        steps = (descents[p].precondition(by) for p, by in zip(patches, by_roots, strict=True))
        return np.concatenate([covariance @ by_optics, *steps], axis=None)

    def step_size(step: np.ndarray, point: np.ndarray) -> float:
        of_samples = np.linalg.norm(step[edges[0] :]) / np.linalg.norm(point[edges[0] :])
        of_optics = np.abs(step[: edges[0]] / spread[free]).max(initial=0)
        return float(max(of_samples, LONGEST_STEP * of_optics / LONGEST_OPTICS_STEP))

    start = np.concatenate([np.zeros(edges[0]), *starts], axis=None)
    found = yield from minimise(
        cost, start, precondition, most_evaluations=evaluations, tolerance=0, step_size=step_size
    )
    best, roots, gains = unpack(found.point)
    samples = (gain * root * root for gain, root in zip(gains, roots, strict=True))
    return replace(state.with_samples(samples), coefficients=best, cost=found.cost)


def _groups(state: FitState) -> list[list[int]]:
    """The numbers of the patches whose tiles can be taken together."""
    is_uniform = not (state.spread[:, 1:].any() or state.coefficients[:, 1:].any())
    groups: dict[object, list[int]] = {}
    for number, patch in enumerate(state.patches):
        groups.setdefault((patch.optics, patch.weight) if is_uniform else number, []).append(number)
    return list(groups.values())


class Evidence:
    r"""A Wald test, on the frames that were held out, of departures fitted to the others.

    Notes
    -----
    With θ the fit, I the information and g the held-out frames' gradient, those frames alone
    would give θ′ = θ − I⁻¹g. A group's evidence is θᵀ·C⁻¹·θ′, with C its block of I⁻¹: Wald's
    statistic if both halves agree, and nothing if the departure only fitted one half's noise.
    It is significant if it exceeds `least`.
    """

    def __init__(self, state: FitState) -> None:
        curvatures = curvatures_of(
            state.patches, state.coefficients, state.spread, towards_zero=True
        )
        state = replace(state, curvatures=curvatures)
        self._free = free = state.spread > 0
        self.least, self._known = state.least_evidence(), state.information()
        held_out = np.zeros(free.shape)
        for patch, curvature in zip(state.patches, curvatures, strict=True):
            if patch.half:
                values = state.coefficients @ patch.terms
                halves = patch, replace(patch, half=-1)
                own, other = (curvature.gradient(each, values, free.max(axis=1)) for each in halves)
                # The fitted half's own gradient is what the fit has left undone.
                held_out += np.outer(other - own, patch.terms)
        fitted = self._known @ state.coefficients[free]
        self._moments = np.stack([fitted, fitted - held_out[free]], axis=1)

    def of(self, group: np.ndarray, spread: np.ndarray) -> float:
        """For a mask of coefficients, with the others that still have a `spread` making up."""
        kept, own = spread[self._free] > 0, group[spread > 0]
        covariance = np.linalg.inv(self._known[np.ix_(kept, kept)])
        fitted, held_out = (covariance @ self._moments[kept])[own].T
        return float(fitted @ np.linalg.solve(covariance[np.ix_(own, own)], held_out))


def drop_insignificant(state: FitState) -> FitState:
    """Backward elimination: fix at zero, one by one, the groups that others can stand in for."""
    evidence, state = Evidence(state), drop_negligible(state)
    while groups := _free_groups(state.spread):
        strengths = [evidence.of(group, state.spread) for group in groups]
        if min(strengths) > evidence.least:
            break
        weakest = groups[int(np.argmin(strengths))]
        state = state.with_coefficients(weakest, 0).with_spread(weakest, 0)
    return state


def drop_negligible(state: FitState) -> FitState:
    """Fix at zero the groups that are too small to change an image."""
    for group in _free_groups(state.spread):
        # What only blurs is slow to leave its start, and overfitting widens the aperture.
        least = NEGLIGIBLE * (2 if group[[*index.EVEN, index.APERTURE]].any() else 1)
        if np.linalg.norm(state.coefficients[group] / state.spread[group]) < least:
            state = state.with_coefficients(group, 0).with_spread(group, 0)
    return state


def _free_groups(spread: np.ndarray) -> list[np.ndarray]:
    """Masks of the coefficients that are kept or dropped together."""
    # A grain that is plainly coarse needs its whole radial shape.
    shape = index.FOURFOLD if spread[index.STRETCH].any() else index.RADIAL
    groups = [only(spread, parameters) for parameters in (*index.GROUPS, shape)]
    groups += [only(spread, pair, index.SLOPES) for pair in (index.ASTIGMATISM, index.COMA)]
    groups.append(only(spread, [index.DEFOCUS], list(range(index.TERMS))))
    return [free for group in groups if (free := group & (spread > 0)).any()]
