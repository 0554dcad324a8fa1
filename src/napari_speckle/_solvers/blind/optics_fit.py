"""Fit the optics with the sample, in rounds, from the stated ones."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.steps import Steps, part_of
from ..._optics.grid import Grid
from ..._optics.model import Blur, Illumination, ImagingModel
from ..._optics.theory.objective import Objective
from ..._optics.theory.speckle import RealSpeckle
from ..cross_validation import KLD_WEIGHTS, RUNG, VARIANCE_WEIGHTS, best_regularisation
from ..kld.divergence import measure_divergence
from ..kld.tiles import staggered_tiling
from ..observation import Observation
from ..problem import Problem
from ..variance.misfit import measure_variance
from .evidence import Evidence, drop_insignificant, drop_negligible, least_evidence, smooth_focus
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
    OBJECTIVE,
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

# A round is this many evaluations, after which the curvature is measured again.
EVALUATIONS, MOST_ROUNDS = 9, 10
# Relative changes of the optics: in a round that ends the fit, and within a series that shares it.
SETTLED, SAME_OPTICS = 0.05, 0.08
# Aperture, rim loss and spherical aberration make up for each other, and the PSF hardly changes
# meanwhile. A coefficient that moves by this share of its spread in a round has not arrived.
STILL_MOVING = 0.5
# The first round must bring this share of the evidence that the second must.
PROMISING = 0.3
# Of the stated NA: what an engraving, a magnification and a filter's band can be off by together.
WIDEST_APERTURE = 1.05
# Of the weight that suits an image. A smoothed sample calls for too sharp a PSF, and a noisy one
# for aberrations to hide its noise.
LIGHTER = 0.2
# Whatever only blurs has no gradient at zero, so it starts from this many waves, or this much haze.
NUDGE = 0.025
# Blurring aberrations of more waves than this, after one round, may be the wrong ones.
STRONG_WAVES = 0.09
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


@dataclass(frozen=True, eq=False)
class OpticsFit:
    """A start, and the departures from it with axes (parameter, term of the field)."""

    blur: Blur
    illumination: Illumination
    coefficients: np.ndarray
    wanted_na: float | None  # what the frames call for, if that is more than is allowed


def prepare_patch(observation: Observation, terms: np.ndarray, first: Patch | None) -> Steps[Patch]:
    """Measure a patch, and start its sample with the variance, which trusts its model less.

    The `first` patch chooses the weight on held-out frames, and lends it and its tiles' optics.
    """
    variance = yield from measure_variance(observation)
    sample = variance.rough_sample(observation)
    problem = Problem(observation, variance, None, float(sample.mean()))
    found = yield from problem.solve(sample, VARIANCE_WEIGHTS.typical, VARIANCE_WEIGHTS.evaluations)
    sample = variance.unbiased(found.point)
    tiling = staggered_tiling(observation.field, is_plain=True, is_wide=True)
    in_halves = observation.field.model.illumination.is_random
    divergence = yield from measure_divergence(observation, sample, tiling, in_halves)
    if first is not None:
        is_alike = first.misfit.whole.tiling.shape == tiling.shape
        misfit = PatchMisfit(observation, divergence, first.misfit.optics if is_alike else None)
        return Patch(observation, misfit, sample, terms, first.regularisation)
    tuned = KLD_WEIGHTS.typical * RUNG**KLD_WEIGHTS.lowest_rung
    if in_halves:
        own, other = divergence.of_half(1), divergence.of_half(-1)
        problem = replace(problem, misfit=own)
        tuning = best_regularisation(problem, lambda x: other(x, None)[0], sample, KLD_WEIGHTS)
        tuned = (yield from tuning).weight
    return Patch(observation, PatchMisfit(observation, divergence), sample, terms, LIGHTER * tuned)


def agrees_with(patches: list[Patch], freedom: Freedom, shared: OpticsFit) -> Steps[bool]:
    """Whether a fit that starts from the `shared` optics stays there."""
    stated = patches[0].misfit.optics.start
    fit = _Fit([replace(patch) for patch in patches], freedom)
    fit.start_from(replace(stated, blur=shared.blur, illumination=shared.illumination))
    fit.values, fit.spread[STRETCH] = shared.coefficients.copy(), 0
    if freedom.psf and not fit.values[DEFOCUS].any():
        fit.values[DEFOCUS, 0] = NUDGE
    yield from fit.one_round()
    is_same = fit.difference(shared.coefficients) < SAME_OPTICS
    fit.start_from(stated)
    return is_same


def fit_optics(
    patches: list[Patch], freedom: Freedom, reserve: Steps[list[Patch]]
) -> Steps[OpticsFit]:
    """Fit what is free, and keep only the departures that the frames clearly show.

    The patches in `reserve` are prepared only if the optics change over the field.
    """
    fit, stated = _Fit(patches, freedom), patches[0].misfit.optics.start
    fit.values[HAZE, 0] = NUDGE
    fit.hold_out(True)
    if fit.spread[SHEAR].any():
        yield from fit.find_grain()
    if not (yield from fit.settle(reserve)):
        return OpticsFit(stated.blur, stated.illumination, np.zeros((COUNT, TERMS)), None)
    yield from fit.simplify()

    blur, wanted_na = fit.start.blur, None
    if freedom.psf and freedom.stated_na and isinstance(blur, Objective):
        widest = np.log(WIDEST_APERTURE * freedom.stated_na / blur.na)
        if fit.values[APERTURE, 0] > widest:
            wanted_na = blur.na * float(np.exp(fit.values[APERTURE, 0]))
            fit.values[APERTURE, 0] = widest
    return OpticsFit(blur, fit.start.illumination, fit.values, wanted_na)


class _Fit:
    """The coefficients so far, and the spread of those that are still free."""

    def __init__(self, patches: list[Patch], freedom: Freedom) -> None:
        self._patches, self._freedom = patches, freedom
        self.start = stated = patches[0].misfit.optics.start
        self._grid = Grid((32, 32), (0.4 / stated.blur.cutoff_per_nm[-1],) * 2)
        self._curvatures: list[Curvature] = []
        self._cost, self._done = np.inf, 0.0
        self._first_samples = [patch.sample for patch in patches]
        self.values, self.spread = np.zeros((2, COUNT, TERMS))
        spread = self.spread
        spread[HAZE, 0] = 0.1
        if freedom.speckle:
            spread[RADIAL, 0] = 1
            spread[[STRETCH, *SHEAR], 0] = stated.illumination.can_be_fitted
        if freedom.psf:
            spread[APERTURE, 0], spread[ATTENUATION, 0], spread[WAVES, 0] = 0.1, 0.3, 0.1

    def hold_out(self, is_held_out: bool) -> None:
        """Fit only the first half of the frames, where they can be halved, or all of them."""
        for patch in self._patches:
            patch.misfit.see(int(is_held_out and self.start.illumination.is_random))

    def start_from(self, model: ImagingModel) -> None:
        self.start = model
        for patch in self._patches:
            patch.misfit.optics.start = model

    def one_round(
        self, spread: np.ndarray | None = None, moves_samples: bool = True
    ) -> Steps[None]:
        spread = self.spread if spread is None else spread
        for optics in {patch.misfit.optics for patch in self._patches}:
            optics.light_up(self.values[:, 0])  # the speckle is alike all over the field
        self._curvatures = curvatures_of(self._patches, self.values, spread)
        # Periodic light shows some of a sample's frequencies only faintly, and they come slowly.
        turns = 1 if self.start.illumination.is_random else 2
        count = turns * EVALUATIONS if moves_samples else EVALUATIONS // 2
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

    def settle(self, reserve: Steps[list[Patch]]) -> Steps[bool]:
        """Fit all that is free: alike everywhere, until the patches call for optics of their own.

        Say whether that predicts the held-out frames clearly better than the start does.
        """
        stated, to_beat = self.start, (yield from self._cost_of_start())
        if self._freedom.psf:
            self.values[EVEN, 0] = NUDGE * np.where(np.isin(EVEN, ASTIGMATISM), 0.6, 1)
        for number in range(MOST_ROUNDS):
            before = self.values
            yield from self.one_round()
            # Fringes probe too few directions to tell astigmatism from defocus.
            is_doubtful = np.linalg.norm(self.values[EVEN, 0]) > STRONG_WAVES
            if number == 0 and is_doubtful and self._patches[0].misfit.half:
                yield from self._try_astigmatism()
            for patch in self._patches:
                patch.misfit.spread_haze(patch.sample, self.values @ patch.terms)
            if self._freedom.psf and not self.spread[VECTORIAL, 0] and self._is_sharper():
                self._start_scalar()
            elif self.start is not stated and self.values[APERTURE, 0] > np.log(WIDEST_APERTURE):
                # The scale is wrong, then, and the light is most likely vectorial after all.
                self.start_from(stated)
                self.values[VECTORIAL] = 0
            elif self._gain_over(to_beat) < (1 if number else PROMISING):
                return False
            # A first round leaves errors of its own, and after the last nothing could be fitted.
            elif number + 1 < MOST_ROUNDS and self._is_uneven(PROMISING if number else 1):
                if more := (yield from part_of(reserve, self._done, self._done)):
                    self._patches, to_beat = self._patches + more, np.inf  # that is beaten already
                    self.start_from(self.start)
                    self.hold_out(True)
                self._free_the_field()
            elif number and self._has_settled(before):
                break
        return True

    def simplify(self) -> Steps[None]:
        """Make the focus a smooth surface, and go back to the start in all that is not shown."""
        patches = self._patches
        if has_own_foci := self.values.shape[1] > TERMS:
            yield from self._try_tilt()
        cost = self._cost
        if has_own_foci:
            smooth_focus(patches, self.values, self.spread)
            self.values, self.spread = self.values[:, :TERMS], self.spread[:, :TERMS]
            for patch in patches:
                patch.terms = patch.terms[:TERMS]
        whole = self.values.copy(), self.spread.copy(), [replace(patch) for patch in patches]
        drop_insignificant(patches, self.values, self.spread)
        is_checked = patches[0].misfit.half != 0
        self.hold_out(False)
        if self.spread.any():
            yield from self.one_round()
        # With no frames held out, the test is whether the others could really stand in.
        if not is_checked and self._cost - cost > least_evidence(patches, self._curvatures):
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

    def _has_settled(self, before: np.ndarray) -> bool:
        moved = np.abs(self.values - before)[OBJECTIVE] > STILL_MOVING * self.spread[OBJECTIVE]
        return self.difference(before) < SETTLED and not moved[self.spread[OBJECTIVE] > 0].any()

    def _model(self, values: np.ndarray, patch: Patch) -> ImagingModel:
        return with_departures(self.start, values @ patch.terms)

    def _cost_of_start(self) -> Steps[float]:
        """The held-out cost of samples that are fitted with the optics as they were stated."""
        if self.values[STRETCH].any() or not self._patches[0].misfit.half:
            return np.inf
        level, cost = max(float(patch.sample.mean()) for patch in self._patches), 0.0
        for patch in self._patches:
            own, other = (patch.misfit.whole.of_half(sign) for sign in (1, -1))
            problem = Problem(patch.observation, own, None, level)
            steps = problem.solve(patch.sample, patch.regularisation, EVALUATIONS)
            patch.sample = (yield from part_of(steps, self._done, self._done)).point
            cost += other(patch.sample, None)[0]
        return cost

    def _gain_over(self, held_out_cost: float) -> float:
        """The evidence of the held-out frames for the fit, over the least that counts."""
        if held_out_cost == np.inf:
            return np.inf
        cost = 0.0
        for patch in self._patches:
            patch.misfit.see(-1)
            cost += patch.misfit(patch.sample, self.values @ patch.terms, np.zeros(COUNT)).cost
            patch.misfit.see(1)
        return 2 * (held_out_cost - cost) / least_evidence(self._patches, self._curvatures)

    def _try_astigmatism(self) -> Steps[None]:
        """A strong one has a valley of its own, which a slight start misses for that of defocus."""
        strength = float(np.linalg.norm(self.values[EVEN, 0]))
        attempts = [(self._cost, self.values, self.spread, [p.sample for p in self._patches])]
        spread = self.spread * ~only(self.spread, [STRETCH, *FOURFOLD])
        for mode in ASTIGMATISM:
            self.values, self.spread = np.zeros(spread.shape), spread
            self.values[[DEFOCUS, *HAZE], 0], self.values[mode, 0] = NUDGE, strength
            # Through a blurrier PSF, it takes a brighter sample to fluctuate as much.
            models = (self.start, self._model(self.values, self._patches[0]))
            speckle = self.start.illumination.spectrum(self._grid)
            sharp, blurred = ((np.abs(m.transfer(self._grid)) ** 2 * speckle).sum() for m in models)
            gain = float(np.sqrt(sharp / blurred))
            self._set_samples([gain * sample for sample in self._first_samples])
            yield from self.one_round()
            attempts.append((self._cost, self.values, spread, [p.sample for p in self._patches]))
        self._cost, self.values, self.spread, samples = min(attempts, key=lambda each: each[0])
        self._set_samples(samples)

    def _try_tilt(self) -> Steps[None]:
        """An astigmatism that turns over across the field may be a focus that does.

        A patch looks the same if both change sign, and a descent starts on one side of the focus.
        """
        own = np.array([self.values @ patch.terms for patch in self._patches])
        astigmatism = own[:, ASTIGMATISM]
        strongest = max(astigmatism, key=np.linalg.norm)
        signs = np.where(astigmatism @ strongest < 0, -1, 1)
        if signs.min() > 0 or np.linalg.norm(strongest) < NUDGE:
            return
        cost, values, spread = self._cost, self.values, self.spread
        samples = [patch.sample for patch in self._patches]
        self.values, self.spread = values.copy(), spread * ~only(spread, ASTIGMATISM, SLOPES)
        self.values[[DEFOCUS, *ASTIGMATISM]] = 0
        self.values[DEFOCUS, TERMS:] = signs * own[:, DEFOCUS]
        self.values[ASTIGMATISM, 0] = signs @ astigmatism / len(signs)
        yield from self.one_round()
        if 2 * (self._cost - cost) > least_evidence(self._patches, self._curvatures):
            self._cost, self.values, self.spread = cost, values, spread
            self._set_samples(samples)

    def _set_samples(self, samples: list[np.ndarray]) -> None:
        for patch, sample in zip(self._patches, samples, strict=True):
            patch.sample = sample

    def _is_uneven(self, share: float) -> bool:
        """Whether Rao's score for each patch's own optics is this share of the least evidence."""
        patches, own = self._patches, [DEFOCUS, *ASTIGMATISM, *COMA]
        if not self._freedom.psf or len(patches) == 1 or self.values.shape[1] > TERMS:
            return False
        wanted, slopes = np.isin(np.arange(COUNT), own), np.empty((len(patches), len(own)))
        for row, patch, curvature in zip(slopes, patches, self._curvatures, strict=True):
            found = patch.misfit(patch.sample, self.values[:, 0], wanted)
            row[:] = curvature.slope(patch.sample, found)[own]
        known = np.array([np.diag(each.information)[own] for each in self._curvatures])
        known += self.spread[own, 0] ** -2.0
        score = (slopes**2 / known).sum() - (slopes.sum(axis=0) ** 2 / known.sum(axis=0)).sum()
        return score > share * least_evidence(patches, self._curvatures)

    def _free_the_field(self) -> None:
        """Give each patch a focus of its own, as one more term, and let other aberrations slope."""
        count = len(self._patches)
        places = np.array([patch.terms for patch in self._patches])
        for patch, own in zip(self._patches, np.eye(count), strict=True):
            patch.terms = np.concatenate([patch.terms, own])
        wider = [(0, 0), (0, count)]
        self.values, self.spread = np.pad(self.values, wider), np.pad(self.spread, wider)
        self.spread[DEFOCUS, TERMS:] = self.spread[DEFOCUS, 0]
        is_spanned = np.ptp(places[:, SLOPES], axis=0) > 0.5
        self.spread[np.ix_(ASTIGMATISM + COMA, SLOPES)] = 0.07 * is_spanned

    def _start_scalar(self) -> None:
        """Only now is the vectorial share freed, or it would trade against a slight defocus."""
        blur, speckle = self.start.blur, self.start.illumination
        assert isinstance(blur, Objective)
        if self._freedom.speckle and isinstance(speckle, RealSpeckle):
            speckle, self.values[RADIAL] = replace(speckle, rim_sine=0.0), 0
        blur = replace(blur, vectorial_share=0.0)
        self.start_from(replace(self.start, blur=blur, illumination=speckle))
        self.values[[APERTURE, ATTENUATION]], self.spread[VECTORIAL, 0] = 0, 0.5

    def _is_sharper(self) -> bool:
        """Whether the fit has the PSF narrower than the stated objective's can be."""
        blurs = [self._model(self.values, patch).blur for patch in self._patches]
        found = np.mean([np.abs(blur.transfer(self._grid)).sum() for blur in blurs])
        ideal = np.abs(self.start.blur.transfer(self._grid)).sum()
        is_wider = self.values[APERTURE, 0] > np.log(WIDEST_APERTURE)
        if not is_wider and found < SHARPER_THAN_VECTORIAL * ideal:
            return False
        evidence = Evidence(self._patches, self.values, self.spread)
        (strength,) = evidence.of([only(self.spread, [APERTURE, ATTENUATION])], self.spread)
        return strength > evidence.least
