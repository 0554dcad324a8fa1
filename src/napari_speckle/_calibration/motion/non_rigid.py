"""Non-rigid registration: the sample's smooth deformation, from means of runs of frames.

The runs are expanded in orthogonal polynomials of time. The slowest components hold the
deformation. The fastest hold only speckle and noise, with the same statistics in space, so they are
controls: they show what chance does to every step of the fit.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage, special

from ..._base import Steps
from ..correction import PixelMoments
from .lucas_kanade import LucasKanade
from .movement import Deformation, Movement, Shifter
from .rigid import FALSE_ALARM, LIKELY, SMALLEST_NYQUIST_PX

# Two periods of the finest detail in a frame: a smaller cell holds no independent displacement.
CELL_NYQUIST_PX = 4
FEWEST_RUNS = 6  # two courses to follow, and two that show chance
# With fewer patterns in a run, neighbouring runs share so much speckle that it passes for movement.
FEWEST_PATTERNS_PER_RUN = 2
# What they still share raises the slow courses' variance by less than this factor.
LEAST_RATIO = 2.0
# The smoothing lengths that are tried, in cells. The best is flat to within a factor of 2.
LENGTHS = 2.0 ** np.arange(-1.5, 6)
MOST_PASSES = 8  # each follows about one more Nyquist pixel


def find_deformation(
    moments: PixelMoments,
    seen: np.ndarray,
    frame_times: np.ndarray,
    independent_frames: float,
    shifter: Shifter,
) -> Steps[Deformation | None]:
    """Iterated Lucas-Kanade with a thin-plate penalty. None unless the deformation is certain.

    `moments` are of frames whose drift and jitter are undone. Only the (y, x) that are `seen`
    count.
    """
    runs, nyquist_px = moments.run_means, shifter.nyquist_px
    has_patterns = independent_frames >= FEWEST_PATTERNS_PER_RUN * len(runs)
    if len(runs) < FEWEST_RUNS or not has_patterns or not seen.any():
        return None
    cell_px, followed = round(CELL_NYQUIST_PX * nyquist_px), len(runs) // 3
    times = moments.run_times(frame_times)
    legendre = np.polynomial.legendre.legvander
    basis, triangle = np.linalg.qr(legendre(times, len(runs) - 1))
    slow = slice(1, 1 + followed)
    to_courses = np.linalg.inv(triangle)[: 1 + followed, slow]

    def courses(when: np.ndarray) -> np.ndarray:
        return (legendre(when, followed) - legendre(0.0, followed)) @ to_courses

    aligned = runs
    fields = np.zeros((followed, 2, *(-(-side // cell_px) for side in runs.shape[1:])))
    for iteration in range(MOST_PASSES):
        mean, rhs = aligned.mean(axis=0), []
        lucas_kanade = LucasKanade(mean, aligned[::2], seen, nyquist_px, cell_px)
        for course in (*basis.T[slow], *basis.T[-followed:]):
            yield 1 - 0.7**iteration
            component = np.tensordot(course.astype(np.float32), aligned, 1)
            rhs.append(lucas_kanade.right_hand_side(mean + component))
        tensor, controls = lucas_kanade.tensor, np.array(rhs[followed:])
        del lucas_kanade, mean
        wanted = rhs[:followed] + np.einsum("ijyx,kjyx->kiyx", tensor, fields)
        chances = [_by_chance(each, controls) for each in wanted]
        # A large deformation spills into the controls until some is undone, so it gets two passes
        # to prove itself. Undoing what is only chance leaves the test as it was.
        if min(chances) > (FALSE_ALARM**0.5 if iteration < 2 else FALSE_ALARM):
            return None
        before, fields = fields, np.zeros_like(fields)
        for index in np.flatnonzero(np.less(chances, LIKELY)):
            yield 1 - 0.7**iteration
            fields[index] = _smoothest_fit(tensor, wanted[index], controls[:2])
        weights = np.trace(tensor) / np.trace(tensor).sum()
        # The spline then passes through each cell's value.
        spline = ndimage.spline_filter1d(fields, axis=2, mode="nearest")
        spline = ndimage.spline_filter1d(spline, axis=3, mode="nearest")
        found = Deformation(courses(times), spline, cell_px)
        change_px = _rms(fields - before, weights) / len(runs) ** 0.5
        if change_px < SMALLEST_NYQUIST_PX * nyquist_px / 2 and min(chances) < FALSE_ALARM:
            break
        movement = replace(Movement.still(len(runs), shifter), deformation=found)
        aligned = np.empty_like(runs) if aligned is runs else aligned
        for run, image in enumerate(runs):
            yield 1 - 0.7**iteration
            aligned[run] = movement.undo_whole(run, image)
    if _rms(fields, weights) / len(runs) ** 0.5 < SMALLEST_NYQUIST_PX * nyquist_px:
        return None
    tracks = np.tensordot(courses(np.linspace(-1, 1, 2 * followed + 1)), fields, 1)
    range_px = _rms(np.ptp(tracks, axis=0)[None], weights)
    return Deformation(courses(frame_times), spline, cell_px, range_px)


def _rms(fields: np.ndarray, weights: np.ndarray) -> float:
    return float(np.sqrt(np.sum(fields**2 * weights)))


def _wavenumbers(shape: tuple[int, ...]) -> np.ndarray:
    """Of a cosine transform, in radians a cell."""
    return np.pi * np.hypot(np.arange(shape[0])[:, None] / shape[0], np.arange(shape[1]) / shape[1])


def _by_chance(rhs: np.ndarray, controls: np.ndarray) -> float:
    """The chance that speckle alone gives so large an `rhs`, in any one octave of scales."""
    energy = np.sum(controls**2, axis=(0, 1))
    if not energy.any():
        return 1.0
    evenness = energy.mean() ** 2 / np.mean(energy**2)
    found, usual = (
        np.sum(fft.dctn(each, axes=(2, 3), norm="ortho") ** 2, axis=1).mean(axis=0)
        for each in (rhs[None], controls)
    )
    chance, wavenumbers = 1.0, _wavenumbers(energy.shape)
    for high, low in pairwise(np.pi / 2.0 ** np.arange(max(energy.shape).bit_length())):
        band = (wavenumbers <= high) & ((wavenumbers > low) | (wavenumbers == 0))
        # A bead that lies across four cells displaces them all by its one brightness.
        freedom = max(band.sum() * evenness / 4, 1)
        if (ratio := found[band].sum() / usual[band].sum()) > LEAST_RATIO:
            chance = min(chance, special.fdtrc(freedom, freedom * len(controls), ratio))
    return float(chance)


def _smoothest_fit(tensor: np.ndarray, rhs: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """A thin-plate fit, with the smoothing length that makes its expected error least.

    That error is the misfit, plus twice what the fit takes from the controls (Stein, 1981).
    """
    best, least, best_length = np.zeros_like(rhs), np.inf, 0.0
    fits = np.zeros((1 + len(controls), *rhs.shape))
    for length in LENGTHS[min(rhs.shape[1:]) > LENGTHS][::-1]:
        for fit, each in zip(fits, [rhs, *controls], strict=True):
            fit[:] = _thin_plate(tensor, each, length, fit)
        misfit = np.einsum("iyx,ijyx,jyx->", fits[0], tensor, fits[0])
        misfit -= 2 * np.vdot(fits[0], rhs)
        if (error := misfit + 2 * np.vdot(fits[1:], controls) / len(controls)) < least:
            best, least, best_length = fits[0].copy(), error, length
        elif length < best_length / 2:
            break
    return best


def _thin_plate(
    tensor: np.ndarray, rhs: np.ndarray, length: float, start: np.ndarray
) -> np.ndarray:
    """Solve (tensor + λ·((length·wavenumber)⁴ + ε))·d = rhs by conjugate gradients."""
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import, and seldom needed

    typical = np.trace(tensor).mean() / 2
    # The small constant holds still what nothing shows, such as a slide along stripes.
    bending = typical * ((length * _wavenumbers(rhs.shape[1:])) ** 4 + 1e-3)

    # Solved as a cosine spectrum, in which the bending is diagonal, and in single precision.
    tensor = np.divide(tensor, typical, dtype=np.float32)
    bending = np.divide(bending, typical, dtype=np.float32)

    def spectrum_of(field: np.ndarray) -> np.ndarray:
        return fft.dctn(field.astype(np.float32), axes=(1, 2), norm="ortho").ravel()

    def field_of(spectrum: np.ndarray) -> np.ndarray:
        return fft.idctn(spectrum.reshape(rhs.shape), axes=(1, 2), norm="ortho")

    def normal_product(spectrum: np.ndarray) -> np.ndarray:
        data_part = np.einsum("ijyx,jyx->iyx", tensor, field_of(spectrum))
        return spectrum_of(data_part) + diagonal * spectrum

    shape, diagonal = (rhs.size, rhs.size), np.tile(bending.ravel(), 2)
    spectrum, _ = cg(
        LinearOperator(shape, normal_product, dtype=np.float32),
        spectrum_of(rhs / typical),
        spectrum_of(start),
        rtol=3e-3,
        maxiter=60,
        M=LinearOperator(shape, lambda residual: residual / (diagonal + 1), dtype=np.float32),
    )
    return field_of(spectrum)
