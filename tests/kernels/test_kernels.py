"""Each kernel against a dense formula, on shapes that do not fill its vectors.

`test_libraries.py` runs these again with the other library, and with none.
"""

import pickle

import numpy as np
import pytest

from napari_speckle._calibration.correction import RunningMoments
from napari_speckle._kernels import library
from napari_speckle._kernels.banded import Banded
from napari_speckle._kernels.cholesky import inverse_cholesky
from napari_speckle._kernels.filter_bank import FilterBank
from napari_speckle._kernels.tile_components import FrameGroup
from napari_speckle._optics.projectors import plane_projector
from napari_speckle._screening.frame_statistics import FrameStatistics


@pytest.fixture
def normal():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.normal(size=shape).astype(np.float32)


def assert_close(found, expected, share=2e-5):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max(), rtol=0)


# Between them the sides have every radix. The last two are too small, or have another factor.
@pytest.mark.parametrize("shape", [(32, 45), (75, 32), (60, 54), (40, 125), (12, 40), (49, 36)])
@pytest.mark.parametrize("passed_columns", [None, 5])
def test_a_bank_is_its_convolutions(normal, shape, passed_columns):
    responses = np.fft.rfft2(normal(3, *shape).astype(float))
    responses[..., passed_columns or shape[1] :] = 0
    bank = FilterBank(responses.astype(np.complex64), shape)
    assert bool(bank.struct) == (bool(library.compiled) and shape not in [(12, 40), (49, 36)])

    def filtered(images, responses=responses):
        return np.fft.irfft2(np.fft.rfft2(images.astype(float)) * responses, shape)

    image, (before, after), images = normal(*shape[::-1]).T, normal(2, *shape), normal(3, *shape)
    assert_close(bank(image), filtered(image))
    assert_close(bank(image, before, after), after * filtered(before * image))
    weighted = images * np.array([before, np.ones(shape), after])
    expected = filtered(weighted, responses.conj()).sum(axis=0)
    assert_close(bank.adjoint(images, [before, None, after]), expected)

    margins = (2, 3), (shape[1] - 11, 1)  # one is wider than the frame
    frames, chosen = normal(5, shape[0] - 5, 10), np.array([True, False, True, True, False])
    padded = before * np.pad(frames[chosen], [(0, 0), *margins], "symmetric")
    expected = (filtered(padded[:, None]) ** 2).sum(axis=0)
    assert_close(bank.sum_of_squares(frames, chosen, margins, before), expected)
    assert_close(pickle.loads(pickle.dumps(bank))(image), filtered(image))


@pytest.mark.parametrize(("length", "size", "lines"), [(53, 53, 49), (18, 71, 100), (61, 17, 7)])
def test_a_banded_matrix_is_the_dense_one(normal, length, size, lines):
    apart = np.arange(length)[:, None] * size / length - np.arange(size)
    matrix = normal(length, size) * (abs(apart) < 4)
    matrix[8:13] = 0
    banded = Banded.of(matrix)
    for axis, shape in [(0, (size, lines)), (1, (lines, size)), (1, (2, size, lines))]:
        image = normal(*shape[::-1]).T
        expected = np.moveaxis(np.tensordot(matrix.astype(float), image, (1, axis)), 0, axis)
        weight, addend = normal(2, *expected.shape)
        assert_close(banded.along(axis, image), expected)
        assert_close(banded.along(axis, image, weight, addend), weight * expected + addend)


@pytest.mark.parametrize(("count", "size"), [(1, 16), (3, 16), (17, 23), (32, 40), (5, 7)])
def test_the_inverse_of_a_cholesky_factor(normal, count, size):
    roots = normal(count, size, 2 * size)
    matrices = roots @ roots.swapaxes(1, 2)
    expected = np.linalg.inv(np.linalg.cholesky(matrices.astype(float)))
    assert_close(inverse_cholesky(matrices), expected)
    matrices[-1, -1, -1] = 0
    with pytest.raises(np.linalg.LinAlgError):
        inverse_cholesky(matrices)


@pytest.mark.parametrize(("lengths", "size"), [((3,), 8), ((5, 6), 5), ((20, 1, 12), 57)])
def test_the_components_of_tiles(normal, lengths, size):
    runs, basis = [normal(length, 300)[:, ::-1] for length in lengths], normal(63, 64)[:, :size]
    places = np.random.default_rng(1).integers(0, 300, (7, 63))
    expected = np.einsum("mtp,pc->tcm", np.concatenate(runs, dtype=float)[:, places], basis)
    assert_close(FrameGroup(runs).components(places, basis), expected)


@pytest.mark.parametrize(
    ("window", "period", "count"),
    [((6, 7), (8, 7), 3), ((19, 14), (20, 15), 21), ((9, 9), (9, 9), 16)],
)
@pytest.mark.parametrize("band", [0.15, 0.4, 1])
def test_a_projector_gives_the_covariance_and_its_gradients(normal, window, period, count, band):
    radius = np.hypot(np.fft.fftfreq(period[0])[:, None], np.fft.fftfreq(period[1]))
    spectrum = np.exp(-3 * radius) * (radius < band)
    analysis, windows = normal(count + 2, *window), normal(3, *window)
    projector = plane_projector(analysis, spectrum, spectrum > 0)
    factor = projector.forward(windows, count)
    y, x = np.indices(window).reshape(2, -1)
    speckle = np.fft.ifft2(spectrum).real[y[:, None] - y, x[:, None] - x]
    lit = (windows[:, None] * analysis[:count]).reshape(3, count, -1)
    assert_close(factor.swapaxes(1, 2) @ factor, lit @ speckle @ lit.swapaxes(1, 2))

    # The factor is linear in the windows and in the analysis.
    by_factor = normal(*factor.shape)
    by_windows, by_analysis = projector.gradients(windows, by_factor)
    assert_close(projector.adjoint(by_factor), by_windows)
    other_windows, other = normal(*windows.shape), normal(*analysis.shape)
    for found, moved in [
        (np.vdot(by_windows, other_windows), projector.forward(other_windows, count)),
        (
            np.einsum("yxc,cyx->", by_analysis, other[:count]),
            projector.with_analysis(other).forward(windows, count),
        ),
    ]:
        assert abs(found - np.vdot(by_factor, moved)) < 1e-4 * np.linalg.norm(moved)


@pytest.mark.parametrize("step", [1, 7, 30])
def test_running_moments_are_those_of_all_the_frames(normal, step):
    frames = 1000 + 10 * normal(30, 33, 47)
    running, exact = RunningMoments(frames.shape), frames.astype(float)
    for first in range(0, 30, step):
        running.add(frames[first : first + step].copy())
    found, mean = running.moments(), exact.mean(axis=0)
    assert_close(found.mean, mean, 1e-6)
    assert_close(found.variance, exact.var(axis=0, ddof=1))
    assert_close(found.step_variance, (np.diff(exact, axis=0) ** 2).mean(axis=0) / 2)
    assert_close(found.depth, mean - exact.min(axis=0))
    assert_close(found.height, exact.max(axis=0) - mean)
    assert_close(found.run_means[2], exact[found.run_of_frame == 2].mean(axis=0), 1e-6)


@pytest.mark.parametrize("step", [1, 7, 300])
@pytest.mark.parametrize("dtype", ["<u2", ">u2", "f4"])
def test_a_pixels_extremes_are_those_of_its_sorted_values(step, dtype):
    levels = np.random.default_rng(0).integers(0, 150, (300, 33, 47))
    frames = (65535 - 400 * levels).astype(dtype)
    stats = FrameStatistics(300, np.zeros((33, 47), bool), None)
    for first in range(0, 300, step):
        stats.add(range(300)[first : first + step], frames[first : first + step])
    ordered = np.sort(frames.astype(float), axis=0)
    np.testing.assert_array_equal([stats.low, stats.second, stats.top], ordered[[0, -2, -1]])
    np.testing.assert_array_equal(stats.top_frame, frames.argmax(axis=0))
    np.testing.assert_array_equal(stats.top_hits, (frames == ordered[-1]).sum(axis=0))
    np.testing.assert_array_equal(stats.changes, (frames[1:] != frames[:-1]).sum(axis=0))
    np.testing.assert_allclose(stats.usual, [ordered[:-1].mean(axis=0), ordered[:-1].std(axis=0)])
