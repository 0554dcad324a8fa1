"""Fit the optics with the sample, in rounds, from the stated ones."""

from dataclasses import dataclass, replace

import numpy as np

from ..._physics.grid import Grid
from ..._physics.model import ImagingModel
from ..._physics.objective import Objective
from ..._physics.real_speckle import RealSpeckle
from ..._steps import Steps, part_of
from ..fit import Problem
from ..kld import measure_divergence
from ..observation import Observation
from ..tiles import staggered_tiling
from ..tuning import VARIANCE_LADDER
from ..variance import measure_variance, speckle_level
from .evidence import drop_insignificant, drop_negligible, least_evidence, smooth_focus
from .joint import Curvature, Patch, curvatures_of, descend
from .parameters import (
    APERTURE,
    ASTIGMATISM,
    ATTENUATION,
    COMA,
    COUNT,
    DEFOCUS,
    EVEN,
    FOURFOLD,
    HAZE,
    RADIAL,
    SHEAR,
    SLOPES,
    STRETCH,
    TERMS,
    VECTORIAL,
    WAVES,
    only,
    with_departures,
)
from .patch_misfit import PatchMisfit

TILE_NYQUIST_PX = 8
# A round is this many evaluations, after which the curvature is measured again.
EVALUATIONS, MOST_ROUNDS = 11, 10
# Relative changes of the optics: in a round that ends the fit, and within a series that shares it.
SETTLED, SAME_OPTICS = 0.04, 0.08
WIDEST_APERTURE = 1.05
# Whatever only blurs has no gradient at zero, so it starts from this many waves, or this much haze.
NUDGE = 0.025
# Aberrations pass for a grain that is coarser by up to this much, in logarithm.
LEAST_STRETCH = 0.5
# Scalar light passes 1.3 times what vectorial light does at NA 1.4. This is half way.
SHARPER_THAN_VECTORIAL = 1.15


@dataclass(frozen=True)
class Freedom:
    """Which of the optics may be fitted, and the NA that is engraved on the objective."""

    psf: bool
    speckle: bool
    stated_na: float | None


def prepare_patch(observation: Observation, terms: np.ndarray) -> Steps[Patch]:
    """Measure a patch, and start its sample with the variance, which trusts its model less."""
    level = yield from speckle_level(observation)
    variance = yield from measure_variance(observation, level)
    sample = variance.rough_sample()
    problem = Problem(observation, variance, None, float(sample.mean()))
    found = yield from problem.solve(sample, VARIANCE_LADDER.typical, VARIANCE_LADDER.evaluations)
    sample = variance.unbiased(found.point)
    tiling = staggered_tiling(observation.field, TILE_NYQUIST_PX)
    divergence = yield from measure_divergence(observation, sample, tiling)
    return Patch(observation, PatchMisfit(observation, divergence), sample, terms)


def agrees_with(patches: list[Patch], freedom: Freedom, shared: np.ndarray) -> Steps[bool]:
    """Whether a fit that starts from the `shared` coefficients stays at the same optics."""
    fit = _Fit([replace(patch) for patch in patches], freedom)
    fit.values, fit.spread[STRETCH] = shared.copy(), 0
    if freedom.psf and not shared[DEFOCUS].any():
        fit.values[DEFOCUS, 0] = NUDGE
    yield from fit.one_round()
    return fit.difference(shared) < SAME_OPTICS


def fit_optics(patches: list[Patch], freedom: Freedom) -> Steps[tuple[np.ndarray, float | None]]:
    """The coefficients (parameter, term), and the NA that the frames call for if it is too high."""
    fit = _Fit(patches, freedom)
    fit.values[HAZE, 0] = NUDGE
    if fit.spread[SHEAR].any():
        yield from fit.find_grain()
    yield from fit.settle()
    yield from fit.simplify()

    blur = fit.stated.blur
    if freedom.psf and freedom.stated_na and isinstance(blur, Objective):
        wanted_na = blur.na * float(np.exp(fit.values[APERTURE, 0]))
        if wanted_na > WIDEST_APERTURE * freedom.stated_na:
            fit.values[APERTURE, 0] = np.log(WIDEST_APERTURE * freedom.stated_na / blur.na)
            return fit.values, wanted_na
    return fit.values, None


class _Fit:
    """The coefficients so far, and the spread of those that are still free."""

    def __init__(self, patches: list[Patch], freedom: Freedom) -> None:
        self._patches, self._freedom = patches, freedom
        self.stated = stated = patches[0].observation.field.model
        self._grid = Grid((32, 32), (0.4 / stated.blur.cutoff_per_nm[-1],) * 2)
        self._curvatures: list[Curvature] = []
        self._cost, self._done = np.inf, 0.0
        self.values, self.spread = np.zeros((2, COUNT, TERMS))
        spread = self.spread
        spread[HAZE, 0] = 0.1
        if freedom.speckle:
            spread[RADIAL, 0] = 1
            spread[[STRETCH, *SHEAR], 0] = isinstance(stated.illumination, RealSpeckle)
        if freedom.psf:
            spread[APERTURE, 0], spread[ATTENUATION, 0], spread[WAVES, 0] = 0.1, 0.3, 0.1

    def one_round(
        self, spread: np.ndarray | None = None, moves_samples: bool = True
    ) -> Steps[None]:
        spread = self.spread if spread is None else spread
        for patch in self._patches:
            patch.misfit.light_up(self.values @ patch.terms)
        self._curvatures = curvatures_of(self._patches, self.values, spread)
        count = EVALUATIONS if moves_samples else EVALUATIONS // 2
        steps = descend(self._patches, self._curvatures, self.values, spread, count, moves_samples)
        # The number of rounds is not known, so each takes a share of what is left.
        start, self._done = self._done, self._done + (1 - self._done) * count / (3 * EVALUATIONS)
        self.values, self._cost = yield from part_of(steps, start, self._done)

    def find_grain(self) -> Steps[None]:
        """Coarse grains and streaks first, before the samples can turn them into a lattice."""
        values, spread = self.values, self.spread
        yield from self.one_round(spread * only(spread, [STRETCH, *SHEAR]), moves_samples=False)
        if self.values[STRETCH, 0] + np.hypot(*self.values[SHEAR, 0]) < LEAST_STRETCH:
            self.values, spread[STRETCH] = values, 0  # the radial shape can do as much
        else:  # in even speckle, a fourfold pattern would take the place of astigmatism
            spread[FOURFOLD, 0] = 1

    def settle(self) -> Steps[None]:
        """Fit all that is free: alike everywhere in the first round, and then over the field."""
        if self._freedom.psf:
            self.values[EVEN, 0] = NUDGE * np.where(np.isin(EVEN, ASTIGMATISM), 0.6, 1)
        for number in range(MOST_ROUNDS):
            if number == 1 and self._freedom.psf:
                self._free_the_field()
            before = self.values
            yield from self.one_round()
            for patch in self._patches:
                patch.misfit.spread_haze(patch.sample, self.values @ patch.terms)
            if self._freedom.psf and not self.spread[VECTORIAL, 0] and self._is_sharper():
                # Left free from the start, this would trade against a slight defocus.
                self.spread[VECTORIAL, 0] = 0.5
                self.values[[APERTURE, VECTORIAL, ATTENUATION], 0] = 0, -1, 0
            elif number and self.difference(before) < SETTLED:
                return

    def simplify(self) -> Steps[None]:
        """Make the focus a smooth surface, and go back to the start in all that is not shown."""
        patches, cost = self._patches, self._cost
        if self.values.shape[1] > TERMS:
            smooth_focus(patches, self.values, self.spread)
            self.values, self.spread = self.values[:, :TERMS], self.spread[:, :TERMS]
            for patch in patches:
                patch.terms = patch.terms[:TERMS]
        least = least_evidence(patches, self._curvatures)
        whole = self.values.copy(), self.spread.copy(), [replace(patch) for patch in patches]
        drop_insignificant(patches, self.values, self.spread, least)
        if self.spread.any():
            yield from self.one_round()
            if self._cost - cost > least:  # the others could not stand in after all
                self.values, self.spread, self._patches = whole
                yield from self.one_round()
            # Some of what is left only made up for what was dropped, and has now shrunk away.
            drop_negligible(self.values, self.spread)

    def difference(self, other: np.ndarray) -> float:
        """The relative change of the transfer function or of the speckle's amplitude."""
        changes = []
        for patch in self._patches:
            models = [self._model(values, patch) for values in (other, self.values)]
            transfers = [model.blur.transfer(self._grid) for model in models]
            amplitudes = [np.sqrt(model.illumination.spectrum(self._grid)) for model in models]
            pairs = (transfers, amplitudes)
            changes.append([np.linalg.norm(a - b) / np.linalg.norm(a) for a, b in pairs])
        return float(np.mean(changes, axis=0).max())

    def _model(self, values: np.ndarray, patch: Patch) -> ImagingModel:
        return with_departures(self.stated, values @ patch.terms)

    def _free_the_field(self) -> None:
        """Give each patch a focus of its own, as one more term, and let other aberrations slope."""
        count = len(self._patches)
        if count == 1:
            return
        places = np.array([patch.terms for patch in self._patches])
        for patch, own in zip(self._patches, np.eye(count), strict=True):
            patch.terms = np.concatenate([patch.terms, own])
        wider = [(0, 0), (0, count)]
        self.values, self.spread = np.pad(self.values, wider), np.pad(self.spread, wider)
        self.spread[DEFOCUS, TERMS:] = self.spread[DEFOCUS, 0]
        is_spanned = np.ptp(places[:, SLOPES], axis=0) > 0.5
        self.spread[np.ix_(ASTIGMATISM + COMA, SLOPES)] = 0.07 * is_spanned

    def _is_sharper(self) -> bool:
        """Whether the fit has the PSF narrower than the stated objective's can be."""
        blurs = [self._model(self.values, patch).blur for patch in self._patches]
        found = np.mean([np.abs(blur.transfer(self._grid)).sum() for blur in blurs])
        ideal = np.abs(self.stated.blur.transfer(self._grid)).sum()
        is_wider = self.values[APERTURE, 0] > np.log(WIDEST_APERTURE)
        return bool(is_wider or found > SHARPER_THAN_VECTORIAL * ideal)
