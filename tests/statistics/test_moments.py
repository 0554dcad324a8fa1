import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from napari_speckle._base.errors import SpeckleError
from napari_speckle._base.steps import finish
from napari_speckle._statistics import moments as module
from napari_speckle._statistics.moments import moment_image_steps, moments


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    count=st.integers(2, 12),
    planes=st.sampled_from([(), (1,), (3,)]),
    dtype=st.sampled_from(["uint16", "int16", "float32", "float64", "complex64"]),
    lazy=st.booleans(),
)
def test_moments_match_the_dense_formulas(count, planes, dtype, lazy):
    values = np.random.default_rng(count).uniform(0, 1000, (2, count, *planes, 9, 8))
    frames = (values[0] + 1j * values[1] if dtype == "complex64" else values[0]).astype(dtype)
    shape = frames.shape[1:]
    pixel, region = (0,) * len(planes) + (4, 2), np.s_[:, 2:5, 1:7:2][-len(shape) :]
    source = da.from_array(frames, chunks=(1, *shape)) if lazy else frames
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_CHUNK_POINTS", 300)
        result = moments(source, pixel=pixel, region=region)
    exact = frames.astype(complex)
    dense = np.cov(exact.reshape(count, -1).T, bias=True)
    index = np.arange(exact[0].size).reshape(shape)
    inside = index[region].ravel()
    np.testing.assert_allclose(result.mean, exact.mean(axis=0))
    np.testing.assert_allclose(result.standard_deviation, exact.std(axis=0), atol=1e-9)
    np.testing.assert_allclose(result.covariance_map.ravel(), dense[:, index[pixel]], atol=1e-7)
    np.testing.assert_allclose(result.covariance, dense[np.ix_(inside, inside)], atol=1e-7)


def test_cumulants_are_those_of_the_frames_sampled_on_the_finer_grids():
    weights = np.random.default_rng(0).exponential(size=(2, 50, 1, 1))

    def frames(factor):
        y, x = np.ix_(*((np.arange(factor * n) + 0.5) / (factor * n) for n in (8, 10)))
        return weights[0] * np.cos(7 * np.pi * y) + weights[1] * np.cos(6 * np.pi * x)

    result = moments(frames(1), upsample=2, cumulants=(2, 3, 4))
    central = {n: stats.moment(frames(n), n) for n in (2, 3, 4)}
    np.testing.assert_allclose(result.mean, frames(2).mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(result.variance, central[2], atol=1e-12)
    np.testing.assert_allclose(result.cumulants[3], central[3], atol=1e-12)
    np.testing.assert_allclose(
        result.cumulants[4], central[4] - 3 * frames(4).var(axis=0) ** 2, atol=1e-10
    )


def test_a_large_offset_costs_no_precision():
    noise = np.random.default_rng(0).exponential(size=(300, 8, 8))
    plain, offset = (moments(noise + level, cumulants=(4,), pixel=(1, 1)) for level in (0, 1e7))
    np.testing.assert_allclose(offset.variance, plain.variance, rtol=1e-8)
    np.testing.assert_allclose(offset.cumulants[4], plain.cumulants[4], atol=1e-5)
    np.testing.assert_allclose(offset.covariance_map, plain.covariance_map, atol=1e-8)


class Endless:
    dtype = np.dtype("float32")

    def __init__(self, count):
        self.shape, self.frames_read = (count, 128, 128), 0

    def __getitem__(self, key):
        numbers = np.arange(self.shape[0])[key]
        self.frames_read += len(numbers)
        return np.broadcast_to(numbers[:, None, None], (len(numbers), 128, 128)).astype("float32")


def test_one_pass_in_bounded_memory():
    peaks = []
    for count in (200, 2000):
        frames = Endless(count)
        tracemalloc.start()
        result = moments(frames)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert result.variance == pytest.approx((count**2 - 1) / 12)
        assert frames.frames_read <= count + 3
    assert peaks[1] < 1.1 * peaks[0]


NOISE = np.random.default_rng(0).random((5, 70, 70))


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (NOISE[0], {}, "one frame"),
        (np.ones((5, 8, 8)), {}, "identical"),
        (np.concatenate([NOISE, np.nan * NOISE]), {"correct_spoilt": False}, "Frame 5.*NaN"),
        (NOISE, {"pixel": (70, 0)}, r"\(70, 0\) is not in"),
        (NOISE, {"pixel": (1.5, 0)}, "whole numbers"),
        (NOISE, {"region": np.s_[:, :]}, "4900 pixels"),
        (NOISE, {"region": np.s_[80:, :]}, "0 pixels"),
        (NOISE, {"region": np.s_[:3]}, "one slice for each axis"),
        (NOISE, {"cumulants": (5,)}, "order is 5"),
        (NOISE, {"cumulants": 3}, "List their orders"),
        (NOISE + 0j, {"cumulants": (4,)}, "Gaussian"),
        (NOISE, {"upsample": 0}, "upsampling"),
    ],
)
def test_mistakes_are_named(frames, options, message):
    with pytest.raises(SpeckleError, match=message):
        moments(frames, **options)


def test_a_warning_on_one_channel_names_it_and_keeps_its_code():
    stack = np.random.default_rng(0).poisson(200, (2, 30, 24, 24))
    stack[1, 7] = 0
    found = finish(moment_image_steps(stack, "CTYX", 1, upsample=2, first_frame=2))
    (warning,) = found.warnings
    assert warning.startswith("C 1: ") and warning.code == "frames-left-out"
    assert found.images["variance"].shape == (2, 48, 48)
