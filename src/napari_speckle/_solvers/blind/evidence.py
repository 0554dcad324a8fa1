"""Model selection: which fitted departures the frames clearly show. The rest go back to zero."""

from dataclasses import replace

import numpy as np

from . import parameters as index
from .information import curvatures_of
from .joint import FitState
from .parameters import only

# A departure under this share of its spread changes no image.
NEGLIGIBLE = 0.15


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
