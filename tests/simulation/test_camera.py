"""EMCCD and sCMOS cameras, against their known statistics."""

import numpy as np
import pytest

from napari_speckle import Camera, Faults, Optics, SpeckleError, simulate


def flat(photons, frames=200, **camera):
    return simulate(
        np.ones((40, 48)),
        optics=Optics(na=1.4, emission_nm=520),
        pixel_nm=80,
        upsample=1,
        periodic=True,
        frames=frames,
        photons=photons,
        faults=Faults(speckle_contrast=0),
        camera=Camera(**{"gain": 10, "offset": 1000} | camera),
    ).frames.astype(float)


def test_an_emccd_doubles_the_shot_noise_and_gives_one_photon_any_charge():
    photons = (flat(20, excess_noise_factor=2**0.5, read_noise=0) - 1000) / 10
    assert (photons.mean(), photons.var()) == pytest.approx((20, 40), rel=0.01)
    assert np.mean((photons - 20) ** 3) == pytest.approx(6 * 20, rel=0.05)
    dim = flat(0.5, excess_noise_factor=2**0.5, read_noise=0, gain=1000)
    assert np.mean(dim == 1000) == pytest.approx(np.exp(-0.5), abs=0.005)


def test_an_scmos_has_a_fixed_pattern():
    dark = flat(1e-9, read_noise=0, offset_spread_counts=8, frames=2)
    np.testing.assert_array_equal(*dark)
    assert (dark.mean(), dark.std()) == pytest.approx((1000, 8), abs=0.5)
    gain = (flat(2000, gain_spread=0.03).mean(axis=0) - 1000) / 2000
    assert (gain.mean(), gain.std()) == pytest.approx((10, 0.3), abs=0.02)
    noise = flat(1e-9, read_noise=2, read_noise_spread=0.4).std(axis=0) / 10
    assert (noise.mean(), noise.std()) == pytest.approx((2, 0.8), abs=0.06)


@pytest.mark.parametrize(("name", "axis"), [("row_noise_photons", 2), ("column_noise_photons", 1)])
def test_a_line_shares_its_noise_for_one_frame(name, axis):
    dark = flat(1e-9, read_noise=0, **{name: 3})
    assert not np.ptp(dark, axis=axis).any()
    assert dark.std(axis=0).mean() == pytest.approx(30, rel=0.03)


@pytest.mark.parametrize("values", [{"excess_noise_factor": 0.5}, {"gain_spread": -0.1}])
def test_impossible_cameras_are_refused(values):
    with pytest.raises(SpeckleError, match="must be from"):
        Camera(**values)
