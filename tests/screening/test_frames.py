import numpy as np
import pytest

from napari_speckle._base.errors import SpeckleError
from napari_speckle._screening.frames import check_frames, finite_chunk

NOISE = np.random.default_rng(0).random((6, 16, 16))


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (NOISE[0], "only one frame"),
        (NOISE[:1], "only one frame"),
        (NOISE[[0, 0, 0]], "All 3 frames are identical"),
        (NOISE[..., :3], "colour"),
        (np.stack([NOISE] * 3, axis=-1), "colour"),
        (NOISE[:, :5], "too small"),
        (NOISE[None, None], "axes must be"),
        (NOISE > 0.5, "type bool"),
        (NOISE * np.nan, "Frame 0 .* NaN"),
    ],
)
def test_unusable_stacks_are_refused_with_their_cause(frames, cause):
    with pytest.raises(SpeckleError, match=cause):
        check_frames(frames)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (-np.inf, "inf"), (1e300, "inf")])
def test_a_bad_value_is_traced_to_its_frame(value, cause):
    frames = NOISE.copy()
    frames[4, 3, 3] = value
    with pytest.raises(SpeckleError, match=f"Frame 4 .* {cause}"):
        finite_chunk(frames, slice(2, 6))


@pytest.mark.parametrize("dtype", ["uint16", "float32", ">f4", "complex128"])
def test_a_chunk_is_a_single_precision_copy(dtype):
    frames = (NOISE * 100).astype(dtype)
    chunk = finite_chunk(frames, slice(1, 3), (slice(2, 9), slice(0, 4)))
    assert chunk.dtype == ("complex64" if dtype == "complex128" else "float32")
    assert not np.shares_memory(chunk, frames)
    np.testing.assert_allclose(chunk, frames[1:3, 2:9, :4], rtol=1e-6)
