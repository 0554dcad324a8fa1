"""Deconvolution of the mean frame: Wiener's for planes, and Richardson-Lucy for z-stacks."""

from dataclasses import replace
from math import ceil

import numpy as np
from scipy import fft

from .._base import Steps
from .._base.filters import to_the
from .observation import Observation

# Of the transfer function's peak: for optics that are trusted, and for those that are not.
TRANSFER_ERROR, FALLBACK_TRANSFER_ERROR = 0.01, 0.07
# Iteration n restores frequencies whose transfer is above about this over n.
ITERATIONS_TIMES_TRANSFER = 3
# Doubling the iterations divides the squared residual by 3 to 7 while they restore the sample, and
# by less than this once they fit noise. The ratio needs no calibration of the camera.
NOISE_FITTING_RATIO = 1.4
# The momentum takes about so many to build up, and the ratio says nothing before that.
FEWEST_ITERATIONS = 16


def deconvolve(observation: Observation, transfer_error: float) -> np.ndarray:
    r"""The Wiener estimate on the fine grid.

    `transfer_error` is that of the transfer function, over its peak. It sets the least damping.

    Notes
    -----
    ρ̃ = S·h̃*·μ̃/(Σ S·|h̃|² + N), with N the power of the mean's noise and S = a/k² that of the
    sample. The sum is over the frequencies that the pixels cannot tell apart.
    """
    # A whole mirror image leaves no step for the filter to ring on.
    wanted = observation.field
    layout = zip(wanted.camera_shape, wanted.margins_px, strict=True)
    margins = [(m[0], 2 * n * ceil((n + sum(m)) / (2 * n)) - n - m[0]) for n, m in layout]
    field = replace(wanted, margins_px=tuple(margins))
    observation = replace(observation, field=field)
    spectrum = np.tile(fft.fftn(field.mirrored(observation.mean)), field.factors)
    # In place and in the field's precision: a volume's mirrored block is large.
    spectrum *= field.points_per_pixel / field.centring(field.shape)
    transfer = field.transfer_on(field.shape).astype(spectrum.dtype)
    passed, radius = np.abs(transfer) ** 2, field.frequency_over_cutoff.astype(field.dtype)
    noise = np.broadcast_to(observation.noise_power() / observation.frame_count, field.shape)

    # Images of cells have spectra close to 1/frequency²: only its height is fitted.
    falloff = _with_aliases(passed / (radius**2 + 1e-4), field.factors)
    band = (radius > 0.3) & (radius < 0.7)
    excess = (np.abs(spectrum[band]) ** 2 / spectrum.size - noise[band]).sum()
    height = max(excess, 1e-3 * noise[band].sum()) / falloff[band].sum()
    strength = np.maximum(noise * (radius**2 + 1e-4) / height, transfer_error**2 * radius**2)
    strength.flat[0] = 1e-12
    spectrum *= transfer.conj()
    # Coarse pixels record the sum of several frequencies, which must share what was recorded.
    spectrum /= strength * (1 + _with_aliases(passed / strength, field.factors))
    sample = fft.ifftn(spectrum, overwrite_x=True).real
    return sample[tuple(map(slice, wanted.shape))].astype(field.dtype)


def _with_aliases(power: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """Each frequency's power on the fine grid, plus that of those which the camera folds on it."""
    split = [n for size, f in zip(power.shape, factors, strict=True) for n in (f, size // f)]
    return np.tile(power.reshape(split).sum(axis=tuple(range(0, len(split), 2))), factors)


def richardson_lucy(observation: Observation, transfer_error: float) -> Steps[np.ndarray]:
    r"""Accelerated Richardson-Lucy deconvolution (Richardson, 1972; Lucy, 1974).

    It gives the nonnegative sample on the grid, with the planes that shine into the stack.
    `transfer_error` is that of the transfer function, over its peak. It limits the iterations.

    Notes
    -----
    ρ ← y·(1 + Hᵀ(μ̂/H·y − 1)/Hᵀ1), from the extrapolation y = ρ·(ρ/ρ_before)^((n − 1)/(n + 2)).
    This is Nesterov's momentum on log ρ, so n iterations do the work of about n²/8 plain ones.
    """
    field = observation.field
    mean = observation.mean.clip(0).astype(field.dtype)
    light = float(mean.mean())
    if not light > 0:
        return np.zeros(field.shape, field.dtype)
    mean /= light
    # Far corners of the margin are hardly seen, and would take steps that nothing checks.
    seen = field.blur_adjoint(np.ones_like(mean))
    seen = seen.clip(1e-3 * seen.max())
    sample = before = np.full(field.shape, 1 / abs(field.transfer.flat[0]), field.dtype)
    most, residuals = round(ITERATIONS_TIMES_TRANSFER / transfer_error), []
    for done in range(most):
        yield done / most
        ahead = sample * to_the(sample / before, done / (done + 3))
        modelled = field.blur(ahead).clip(1e-3)
        factor = 1 + field.blur_adjoint(mean / modelled - 1) / seen
        before, sample = sample, (ahead * factor.clip(0.1)).clip(1e-6)
        residuals.append(float(np.square(modelled - mean).sum(dtype=float)))
        if done >= FEWEST_ITERATIONS and residuals[done // 2] < NOISE_FITTING_RATIO * residuals[-1]:
            break
    return sample * light
