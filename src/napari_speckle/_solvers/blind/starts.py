"""Starting points for the fit of the optics, whose cost has several local minima."""

from dataclasses import replace

import numpy as np

from ..._base.steps import Steps
from ..._optics.theory.objective import Objective
from ..._optics.theory.speckle import RealSpeckle
from . import parameters as index
from .evidence import Evidence
from .joint import FitState, one_round
from .parameters import SMALL_START, only

# Blurring aberrations of more waves than this, after one round, may be the wrong ones.
STRONG_WAVES = 0.09
# Aberrations pass for a grain that is coarser by up to this much, in logarithm.
LEAST_STRETCH = 0.5
# Scalar light passes 1.3 times what vectorial light does at NA 1.4. This is half way.
SHARPER_THAN_VECTORIAL = 1.15


def find_grain(state: FitState) -> Steps[FitState]:
    """Fit coarse grains and streaks first, before the samples can turn them into a lattice."""
    spread = state.spread * only(state.spread, [index.STRETCH, *index.SHEAR])
    found = yield from one_round(replace(state, spread=spread), moves_samples=False)
    found, values = replace(found, spread=state.spread), found.coefficients[:, 0]
    if values[index.STRETCH] + np.hypot(*values[index.SHEAR]) < LEAST_STRETCH:
        # The radial shape can do as much.
        return replace(found, coefficients=state.coefficients).with_spread(index.STRETCH, 0)
    # Only now: in even speckle, a fourfold pattern would take the place of astigmatism.
    return found.with_spread((index.FOURFOLD, 0), 1)


def try_astigmatism(state: FitState, first_samples: list[np.ndarray]) -> Steps[FitState]:
    """If the blur is strong, restart from each astigmatism, and keep the best of the three fits.

    A strong astigmatism has a minimum of its own, which a slight start misses for that of defocus.
    """
    strength = float(np.linalg.norm(state.coefficients[index.EVEN, 0]))
    # Fringes probe too few directions to tell astigmatism from defocus.
    if strength <= STRONG_WAVES or not state.patches[0].has_halves:
        return state
    attempts, speckle = [state], state.start.illumination.spectrum(state.grid)
    state = state.with_spread(([index.STRETCH, *index.FOURFOLD], 0), 0)
    for mode in index.ASTIGMATISM:
        values = np.zeros(state.spread.shape)
        values[[index.DEFOCUS, *index.HAZE], 0], values[mode, 0] = SMALL_START, strength
        state = replace(state, coefficients=values)
        # Through a blurrier PSF, it takes a brighter sample to fluctuate as much.
        models = (state.start, state.models()[0])
        sharp, blurred = ((np.abs(m.transfer(state.grid)) ** 2 * speckle).sum() for m in models)
        gain = float(np.sqrt(sharp / blurred))
        state = yield from one_round(state.with_samples(gain * each for each in first_samples))
        attempts.append(state)
    return state.back_to(min(attempts, key=lambda attempt: attempt.cost))


def is_too_wide(state: FitState) -> bool:
    """Whether the fitted NA exceeds the start's by more than it can be off."""
    return state.coefficients[index.APERTURE, 0] > np.log(index.WIDEST_APERTURE)


def is_too_sharp(state: FitState) -> bool:
    """Whether the fitted PSF is significantly narrower than the stated objective's can be."""
    found = np.mean([np.abs(model.blur.transfer(state.grid)).sum() for model in state.models()])
    ideal = np.abs(state.start.blur.transfer(state.grid)).sum()
    if not is_too_wide(state) and found < SHARPER_THAN_VECTORIAL * ideal:
        return False
    evidence, group = Evidence(state), only(state.spread, [index.APERTURE, index.ATTENUATION])
    return evidence.of(group, state.spread) > evidence.least


def from_scalar_light(state: FitState, frees_speckle: bool) -> FitState:
    """Restart from scalar light, and free the vectorial share.

    Had the share been free before, it would have traded against a slight defocus.
    """
    blur, speckle = state.start.blur, state.start.illumination
    assert isinstance(blur, Objective)
    if frees_speckle and isinstance(speckle, RealSpeckle):
        speckle, state = replace(speckle, rim_sine=0.0), state.with_coefficients(index.RADIAL, 0)
    start = replace(state.start, blur=replace(blur, vectorial_share=0.0), illumination=speckle)
    state = state.with_optics(start=start).with_spread((index.VECTORIAL, 0), 0.5)
    return state.with_coefficients([index.APERTURE, index.ATTENUATION], 0)
