"""Which of the fitted departures the frames clearly show. The rest go back to the start."""

from itertools import product

import numpy as np

from .joint import Curvature, Patch, curvatures_of, error_of_any_model, information
from .parameters import (
    APERTURE,
    ASTIGMATISM,
    ATTENUATION,
    COMA,
    DEFOCUS,
    EVEN,
    FOURFOLD,
    HAZE,
    RADIAL,
    SHEAR,
    SLOPES,
    SPHERICAL,
    STRETCH,
    TERMS,
    TREFOIL,
    VECTORIAL,
    only,
)

# Evidence is twice the fall in the divergence. A needless departure gets some by chance, and some
# for each Nyquist pixel from the way in which its sample makes up for it.
CHANCE, OVERFIT = 60.0, 0.1
# A departure under this share of its plausible spread changes no image.
NEGLIGIBLE = 0.15


def least_evidence(patches: list[Patch], curvatures: list[Curvature]) -> float:
    """What a departure must gain to be kept: more than chance, overfitting or any model's error."""
    fields = [patch.observation.field for patch in patches]
    pixels = sum(np.prod(np.divide(f.camera_shape, f.model.nyquist_px)) for f in fields)
    return float(CHANCE + OVERFIT * pixels + 4 * error_of_any_model(curvatures))


def smooth_focus(patches: list[Patch], values: np.ndarray, spread: np.ndarray) -> None:
    """Replace the patches' own foci with the simplest of a constant, a plane and a quadric."""
    focus = np.array([values[DEFOCUS] @ patch.terms for patch in patches])
    curvatures = curvatures_of(patches, values, spread * only(spread, [DEFOCUS]))
    weight = np.sqrt([max(each.information[DEFOCUS, DEFOCUS], 0) for each in curvatures])
    # Only the other even aberrations tell above the focus from below, and a descent may not have
    # crossed over. So every choice of sides is tried, at what each patch pays for changing its own.
    signs = np.array(list(product((1, -1), repeat=len(patches))))
    changing = (signs < 0) @ [_cost_of_other_side(patch, values @ patch.terms) for patch in patches]
    targets = (signs * focus * weight).T
    best, least = np.inf, least_evidence(patches, curvatures)
    for count in (1, 1 + len(SLOPES), TERMS):
        design = np.array([patch.terms[:count] for patch in patches]) * weight[:, None]
        ridge = np.eye(count) / spread[DEFOCUS, 0] ** 2
        surfaces = np.linalg.solve(design.T @ design + ridge, design.T @ targets)
        misfits = ((design @ surfaces - targets) ** 2).sum(axis=0) + changing
        if misfits.min() + least < best:
            best, surface = misfits.min(), surfaces[:, misfits.argmin()]
    values[DEFOCUS] = 0
    values[DEFOCUS, : len(surface)] = surface
    spread[DEFOCUS, : len(surface)] = spread[DEFOCUS, 0]


def _cost_of_other_side(patch: Patch, values: np.ndarray) -> float:
    """Twice the rise in a patch's divergence if its defocus changes sign."""
    mirrored, none = values.copy(), np.zeros(len(values), bool)
    mirrored[DEFOCUS] *= -1
    here, there = (patch.misfit(patch.sample, each, none).cost for each in (values, mirrored))
    return 2 * (there - here)


class Evidence:
    r"""What the frames that were held out say of departures that were fitted to the others.

    Notes
    -----
    With θ the fit, I the information and g the held-out frames' gradient, those frames alone
    would give θ′ = θ − I⁻¹g. A group's evidence is θᵀ·C⁻¹·θ′, with C its block of I⁻¹: Wald's
    statistic if both halves agree, and nothing if the departure only fitted one half's noise.
    """

    def __init__(self, patches: list[Patch], values: np.ndarray, spread: np.ndarray) -> None:
        self._free = spread > 0
        curvatures = curvatures_of(patches, values, spread, towards_zero=True)
        self.least = least_evidence(patches, curvatures)
        self._known = information(patches, curvatures, spread)
        pull = np.zeros_like(values)
        for patch, curvature in zip(patches, curvatures, strict=True):
            gradients = []
            for _ in range(2 * abs(patch.misfit.half)):
                found = patch.misfit(patch.sample, values @ patch.terms, spread.max(axis=1) > 0)
                gradients.append(curvature.slope(patch.sample, found))
                patch.misfit.see(-patch.misfit.half)
            if gradients:  # the fitted half's own gradient is what the fit has left undone
                pull += np.outer(gradients[1] - gradients[0], patch.terms)
        fitted = self._known @ values[self._free]
        self._moments = np.stack([fitted, fitted - pull[self._free]], axis=1)

    def of(self, groups: list[np.ndarray], spread: np.ndarray) -> list[float]:
        """For masks of coefficients, with the others that still have a `spread` making up."""
        kept = spread[self._free] > 0
        covariance = np.linalg.inv(self._known[np.ix_(kept, kept)])
        estimates = covariance @ self._moments[kept]
        return [
            float(
                estimates[own, 0] @ np.linalg.solve(covariance[np.ix_(own, own)], estimates[own, 1])
            )
            for own in (group[spread > 0] for group in groups)
        ]


def drop_insignificant(patches: list[Patch], values: np.ndarray, spread: np.ndarray) -> None:
    """Hold at zero, one by one, each group of departures that the others could stand in for."""
    evidence = Evidence(patches, values, spread)
    drop_negligible(values, spread)
    while groups := _free_groups(spread):
        strengths = evidence.of(groups, spread)
        if min(strengths) > evidence.least:
            return
        weakest = groups[int(np.argmin(strengths))]
        values[weakest] = spread[weakest] = 0


def drop_negligible(values: np.ndarray, spread: np.ndarray) -> None:
    for group in _free_groups(spread):
        # What only blurs is slow to leave its start, and overfitting widens the aperture.
        least = NEGLIGIBLE * (2 if group[[*EVEN, APERTURE]].any() else 1)
        if np.linalg.norm(values[group] / spread[group]) < least:
            values[group] = spread[group] = 0


def _free_groups(spread: np.ndarray) -> list[np.ndarray]:
    """Masks of the coefficients that are kept or dropped together."""
    joined = [[APERTURE], [ATTENUATION], [VECTORIAL], [SPHERICAL], ASTIGMATISM, COMA, TREFOIL, HAZE]
    # A grain that is plainly coarse needs its whole shape.
    joined += [SHEAR, FOURFOLD] if spread[STRETCH].any() else [SHEAR, RADIAL]
    groups = [only(spread, parameters) for parameters in joined]
    groups += [only(spread, pair, SLOPES) for pair in (ASTIGMATISM, COMA)]
    groups.append(only(spread, [DEFOCUS], list(range(TERMS))))
    return [free for group in groups if (free := group & (spread > 0)).any()]
