import numpy as np
import pytest

from napari_speckle._base.errors import SpeckleError
from napari_speckle._optics.domains import Verdict, cap, plan, torus
from napari_speckle._optics.model import Grid
from napari_speckle._optics.optics import Optics
from napari_speckle._optics.pupil import Pupil
from napari_speckle._optics.theory.defocus import DefocusBlur

PUPIL = Pupil(1.2, 500, 1.333)


@pytest.mark.parametrize("ratio", [0.3, 0.5, 0.75, 1])
@pytest.mark.parametrize("modality", ["fluorescence", "coherent"])
def test_disks_match_the_closed_forms(modality, ratio):
    result = plan(
        Optics(
            na=1.2,
            illumination_na=1.2 * ratio,
            emission_nm=500,
            excitation_nm=500,
            modality=modality,
        )
    )
    cutoff = (2 if modality == "fluorescence" else 1) * 1.2 / 500
    gain = max(2 * ratio, 1) if modality == "fluorescence" else 2 * ratio
    assert result.classical_nm == pytest.approx(1 / cutoff)
    assert result.best_nm == pytest.approx(1 / (gain * cutoff))
    assert result.nyquist_pixel_nm == pytest.approx(0.5 / cutoff)
    radius = np.arange(0.005, 2.5, 0.01)
    expected = np.select(
        [radius < gain, radius < 1 + ratio], [Verdict.IDENTIFIABLE, Verdict.UNDECIDED], Verdict.LOST
    )
    np.testing.assert_array_equal(result.verdict(radius * cutoff), expected)


def test_the_difference_of_two_caps_is_the_torus():
    numeric, exact = cap(PUPIL).minus(cap(PUPIL)), torus(PUPIL)
    np.testing.assert_allclose(numeric.high, exact.high, atol=0.02 * exact.high.max())
    np.testing.assert_allclose(numeric.low, exact.low, atol=0.02 * exact.high.max())
    assert exact.high.max() == pytest.approx((1.333 - np.sqrt(1.333**2 - 1.2**2)) / 500)


def test_the_torus_holds_the_transfer_function():
    grid = Grid((64, 32, 32), (200, 90, 90))
    power = DefocusBlur(PUPIL).transfer(grid) ** 2
    inside = torus(PUPIL).holds(grid.lateral_frequency_per_nm(), grid.frequencies_per_nm()[0])
    assert inside.mean() < 0.4 and power[inside].sum() > 0.99 * power.sum()


def test_speckle_fills_the_missing_cone_and_doubles_the_axial_limit():
    result = plan(Optics(na=1.2, emission_nm=500, excitation_nm=500))
    on_axis = np.zeros(1), np.array([1.9 / result.classical_axial_nm])
    assert not result.classical.holds(*on_axis)
    assert result.verdict(*on_axis) == Verdict.IDENTIFIABLE
    assert result.best_axial_nm == pytest.approx(result.classical_axial_nm / 2)


def test_a_watery_sample_lowers_every_limit_and_says_so():
    result = plan(Optics(na=1.49, emission_nm=520, sample_index=1.34), 95)
    assert result.classical_nm == pytest.approx(520 / (2 * 1.33), rel=0.01)
    assert result.best_nm == pytest.approx(result.classical_nm / 2)
    assert result.nyquist_pixel_nm == pytest.approx(result.classical_nm / 2)
    assert result.warnings == () and "only NA 1.32 of its 1.49" in " ".join(result.summary())


def test_two_photons_double_the_speckles_frequencies():
    result = plan(Optics(na=1.2, emission_nm=500, excitation_nm=1100))
    assert result.best_nm == pytest.approx(1100 / (8 * 1.2))
    assert result.reachable.radius == pytest.approx(2 * 1.2 / 500 + 4 * 1.2 / 1100)
    assert "two-photon" in result.summary()[-1]
    assert "swapped" in " ".join(plan(Optics(na=1.2, emission_nm=670, excitation_nm=780)).summary())


def test_a_plane_wave_gives_no_depth_and_coherent_speckle_does():
    result = plan(Optics(na=0.8, emission_nm=500, modality="coherent"))
    assert result.classical_axial_nm is None
    assert result.best_axial_nm == pytest.approx(500 / 0.4)


def test_finer_speckle_claims_no_more_than_twice():
    result = plan(Optics(na=1.2, emission_nm=600, excitation_nm=400), 100)
    assert result.best_nm == pytest.approx(result.classical_nm / 2)
    assert "fine enough" in result.summary()[-1]
    with pytest.raises(SpeckleError, match="transducer"):
        plan(Optics(modality="photoacoustic"))
