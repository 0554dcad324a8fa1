"""Three-dimensional deconvolution of a z-stack's mean frames."""

import numpy as np

from ..._base.steps import Steps
from ..observation import Observation

# Iteration n restores frequencies whose transfer is above about this over n.
ITERATIONS_TIMES_TRANSFER = 3
# Doubling the iterations divides the squared residual by 3 to 7 while they restore the sample, and
# by less than this once they fit noise. The ratio needs no calibration of the camera.
NOISE_FITTING_RATIO = 1.4
# The momentum takes about so many to build up, and the ratio says nothing before that.
FEWEST_ITERATIONS = 16


def richardson_lucy(observation: Observation, transfer_error: float) -> Steps[np.ndarray]:
    r"""The nonnegative sample on the fine grid, with the planes that shine into the stack.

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
        ahead = sample * (sample / before) ** (done / (done + 3))
        modelled = field.blur(ahead).clip(1e-3)
        factor = 1 + field.blur_adjoint(mean / modelled - 1) / seen
        before, sample = sample, (ahead * factor.clip(0.1)).clip(1e-6)
        residuals.append(float(np.square(modelled - mean).sum(dtype=float)))
        if done >= FEWEST_ITERATIONS and residuals[done // 2] < NOISE_FITTING_RATIO * residuals[-1]:
            break
    return sample * light
