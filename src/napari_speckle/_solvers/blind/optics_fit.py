"""Blind estimation of the optics: fit them with the sample, in rounds, from the stated ones.

The fit sees half of the frames. The other half decides whether it beats the stated optics, and
which of its departures from them are kept. Those are then fitted to all the frames.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base import Steps, part_of
from ..._base.spare_cores import side_by_side
from ..._optics.model import Blur, Illumination
from ..._optics.theory.objective import Objective
from ..problem import Problem
from . import parameters as index
from . import starts
from .joint import EVALUATIONS, FitState, drop_insignificant, drop_negligible, one_round
from .parameters import SMALL_START, WIDEST_APERTURE
from .patch import Patch

MOST_ROUNDS = 10
# Relative changes of the optics: in a round that ends the fit, and within a series that shares it.
CONVERGED_CHANGE, SAME_OPTICS = 0.05, 0.08
# Aperture, rim loss and spherical aberration make up for each other, and the PSF hardly changes
# meanwhile. So in the last round, each must also move by less than this share of its spread.
CONVERGED_STEP = 0.5
# The first round must bring this share of the evidence that the second must.
EARLY_EVIDENCE = 0.3
# Bright dots and a blur make up for each other along a narrow valley, which L-BFGS must learn anew
# in each round. So after a round, other than the first, in which the cost still fell by this many
# times the least evidence, the next is the second of these times as long.
STEEP_FALL, LONG_ROUND = 10.0, 3


@dataclass(frozen=True)
class Freedom:
    """Which of the optics may be fitted, and the NA that is engraved on the objective."""

    psf: bool
    speckle: bool
    stated_na: float | None


@dataclass(frozen=True, eq=False)
class OpticsFit:
    """A start, and the departures from it with axes (parameter, term of the field)."""

    blur: Blur
    illumination: Illumination
    coefficients: np.ndarray
    wanted_na: float | None  # what the frames call for, if that is more than is allowed


def agrees_with(patches: list[Patch], freedom: Freedom, shared: OpticsFit) -> Steps[bool]:
    """Whether a round of fitting that starts from the `shared` optics stays there."""
    state = FitState(patches, shared.coefficients, _spread(patches, freedom)).on_all_frames()
    start = replace(state.start, blur=shared.blur, illumination=shared.illumination)
    state = state.with_optics(start=start).with_spread(index.STRETCH, 0)
    if freedom.psf and not shared.coefficients[index.DEFOCUS].any():
        state = state.with_coefficients((index.DEFOCUS, 0), SMALL_START)
    return _change((yield from one_round(state)), shared.coefficients) < SAME_OPTICS


def fit_optics(
    patches: list[Patch], freedom: Freedom, reserve: Steps[list[Patch]]
) -> Steps[OpticsFit]:
    """Fit what is free, and keep only the departures that the frames clearly show.

    The patches in `reserve` are prepared only if the optics change over the field.
    """
    stated = FitState(patches, np.zeros((index.COUNT, index.TERMS)), _spread(patches, freedom))
    found = yield from _fit_all(stated, freedom, reserve)
    state = (yield from _simplify(found)) if found else stated
    blur, wanted_na = state.start.blur, None
    if found and freedom.psf and freedom.stated_na and isinstance(blur, Objective):
        widest = np.log(WIDEST_APERTURE * freedom.stated_na / blur.na)
        if (log_factor := state.coefficients[index.APERTURE, 0]) > widest:
            wanted_na = blur.na * float(np.exp(log_factor))
            state = state.with_coefficients((index.APERTURE, 0), widest)
    return OpticsFit(blur, state.start.illumination, state.coefficients, wanted_na)


def _spread(patches: list[Patch], freedom: Freedom) -> np.ndarray:
    """The prior's standard deviations, for optics that are alike all over the field."""
    spread = np.zeros((index.COUNT, index.TERMS))
    spread[index.HAZE, 0] = 0.1
    if freedom.speckle:
        spread[index.RADIAL, 0] = 1
        light = patches[0].optics.start.illumination
        spread[[index.STRETCH, *index.SHEAR], 0] = light.can_be_fitted
    if freedom.psf:
        spread[index.APERTURE, 0] = spread[index.WAVES, 0] = 0.1
        spread[index.ATTENUATION, 0] = 0.3
    return spread


def _fit_all(
    state: FitState, freedom: Freedom, reserve: Steps[list[Patch]]
) -> Steps[FitState | None]:
    """Fit all that is free: alike everywhere, until the patches call for optics of their own.

    Returns None unless that predicts the held-out frames clearly better than the start does.
    """
    stated, first_samples = state.start, [patch.sample for patch in state.patches]
    state = state.with_coefficients((index.HAZE, 0), SMALL_START)
    if state.spread[index.SHEAR].any():
        state = yield from starts.find_grain(state)
    state, to_beat = yield from _fit_stated_optics(state)
    if freedom.psf:
        shares = np.where(np.isin(index.EVEN, index.ASTIGMATISM), 0.6, 1)
        state = state.with_coefficients((index.EVEN, 0), SMALL_START * shares)
    is_steep = False
    for number in range(MOST_ROUNDS):
        before, cost_before = state.coefficients, state.cost
        state = yield from one_round(state, length=LONG_ROUND if is_steep else 1)
        is_steep = number > 0 and cost_before - state.cost > STEEP_FALL * state.least_evidence()
        if number == 0:
            state = yield from starts.try_astigmatism(state, first_samples)
        hazy = [patch.with_local_haze(state.coefficients @ patch.terms) for patch in state.patches]
        state = replace(state, patches=hazy)
        can_vary = freedom.psf and number + 1 < MOST_ROUNDS  # it takes a round to fit that
        if freedom.psf and not state.spread[index.VECTORIAL, 0] and starts.is_too_sharp(state):
            state = starts.from_scalar_light(state, freedom.speckle)
        elif state.start is not stated and starts.is_too_wide(state):
            # The scale is wrong, then, and the light is most likely vectorial after all.
            state = state.with_optics(start=stated).with_coefficients(index.VECTORIAL, 0)
        elif _gain_over(state, to_beat) < (1 if number else EARLY_EVIDENCE):
            return None
        # The first round leaves errors of its own, so it needs more evidence of variation.
        elif can_vary and starts.varies_over_field(state, EARLY_EVIDENCE if number else 1):
            if more := (yield from part_of(reserve, state.done, state.done)):
                state = replace(state, patches=state.patches + more).with_optics(start=state.start)
                to_beat = np.inf  # that is beaten already
            state = starts.with_own_foci(state)
        elif number and not is_steep and _has_converged(state, before):
            break
    return state


def _simplify(state: FitState) -> Steps[FitState]:
    """Make the focus a smooth surface, and go back to the start in all that is not shown."""
    if starts.has_own_foci(state):
        state = starts.with_smooth_focus((yield from starts.try_tilt(state)))
    simple = drop_insignificant(state).on_all_frames()
    if simple.spread.any():
        simple = yield from one_round(simple)
    # With no frames held out, the test is whether the others could really stand in.
    if not state.patches[0].has_halves and simple.cost - state.cost > simple.least_evidence():
        simple = yield from one_round(simple.back_to(state))
    # Some of what is left only made up for what was dropped, and has now shrunk away.
    return drop_negligible(simple)


def _fit_stated_optics(state: FitState) -> Steps[tuple[FitState, float]]:
    """Fit the samples alone. Their held-out cost is infinite if it has no need to be beaten."""
    if state.coefficients[index.STRETCH].any() or not state.patches[0].has_halves:
        return state, np.inf
    level = max(float(patch.sample.mean()) for patch in state.patches)

    def fitted(patch: Patch) -> Steps[tuple[np.ndarray, float]]:
        problem = Problem(patch.observation, patch.divergence, None, level)
        sample = (yield from problem.solve(patch.sample, patch.regularisation, EVALUATIONS)).point
        return sample, patch.whole.of_half(-1)(sample, None)[0]

    fits = yield from part_of(side_by_side(map(fitted, state.patches)), state.done, state.done)
    samples, costs = zip(*fits, strict=True)
    return state.with_samples(samples), sum(costs)


def _gain_over(state: FitState, held_out_cost: float) -> float:
    """The evidence of the held-out frames for the fit, over the least that counts."""
    if held_out_cost == np.inf:
        return np.inf
    cost = sum(replace(p, half=-1).misfit(state.coefficients @ p.terms).cost for p in state.patches)
    return 2 * (held_out_cost - cost) / state.least_evidence()


def _has_converged(state: FitState, before: np.ndarray) -> bool:
    moved = np.abs(state.coefficients - before) > CONVERGED_STEP * state.spread
    is_moving = (moved & (state.spread > 0))[index.OBJECTIVE].any()
    return not is_moving and _change(state, before) < CONVERGED_CHANGE


def _change(state: FitState, before: np.ndarray) -> float:
    """The relative change of the transfer function or the speckle's amplitude, if that is more."""
    changes = []
    for models in zip(replace(state, coefficients=before).models(), state.models(), strict=True):
        transfers = [model.blur.transfer(state.grid) for model in models]
        amplitudes = [np.sqrt(model.illumination.spectrum(state.grid)) for model in models]
        pairs = (transfers, amplitudes)
        changes.append([np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in pairs])
    return float(np.mean(changes, axis=0).max())
