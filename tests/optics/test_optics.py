import numpy as np
import pytest

from napari_speckle._base.errors import SpeckleError
from napari_speckle._optics.imaging import imaging_model, sampling_warnings
from napari_speckle._optics.optics import (
    Optics,
    detection_pupil,
    illumination_pupil,
    is_doubtful_two_photon,
    is_two_photon,
)
from napari_speckle._optics.pupil import Pupil
from napari_speckle._optics.theory.airy import AiryBlur, BandPassBlur, PupilSpeckle

OIL = Optics(na=1.4, emission_nm=520)
LASER = Optics(na=0.8, emission_nm=633, modality="coherent")
SOUND = Optics(modality="photoacoustic")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"na": 14.9}, "14.9.*impossible"),
        ({"na": 0}, "NA is 0"),
        ({"na": float("nan")}, "NA is nan"),
        ({"na": "1.4"}, "finite number"),
        ({"illumination_na": 2}, "illumination NA is 2"),
        ({"na": 1.4, "immersion_index": 1.33}, "1.4.*1.33"),
        ({"immersion_index": 0.5}, "immersion_index. is 0.5"),
        ({"emission_nm": 0.52}, "µm.*520"),
        ({"excitation_nm": 5.2e-7}, "excitation wavelength in nm"),
        ({"emission_nm": float("inf")}, "finite"),
        ({"emission_nm": 488, "excitation_nm": 520}, "swapped"),
        ({"emission_nm": 405, "excitation_nm": 520}, "swapped"),
        ({"emission_nm": 750, "excitation_nm": 780}, "swapped"),
        ({"sample_index": 0.9}, "sample_index. is 0.9"),
        ({"sample_index": 1.34, "modality": "photoacoustic"}, "no sample index"),
        ({"emission_nm": 520, "excitation_nm": 488, "modality": "coherent"}, "one wavelength"),
        ({"na": 1.0, "modality": "photoacoustic"}, "no objective NA"),
        ({"modality": "confocal"}, "confocal.*fluorescence"),
    ],
)
def test_impossible_optics_are_refused(values, message):
    with pytest.raises(SpeckleError, match=message):
        Optics(**values)


@pytest.mark.parametrize(
    ("excitation_nm", "emission_nm", "two_photon", "doubtful"),
    [
        (None, 520, False, False),
        (488, 520, False, False),
        (520, 520, False, False),
        (920, 520, True, False),
        (780, 670, True, True),
        (660, 450, True, True),
    ],
)
def test_a_longer_excitation_means_two_photons(excitation_nm, emission_nm, two_photon, doubtful):
    optics = Optics(excitation_nm=excitation_nm, emission_nm=emission_nm)
    assert (is_two_photon(optics), is_doubtful_two_photon(optics)) == (two_photon, doubtful)


def test_the_samples_index_caps_the_aperture():
    oil = detection_pupil(OIL)
    assert (oil.index, oil.collected_na, oil.rim_sine) == (1.518, 1.4, 1.4 / 1.518)
    for pupil_of in (detection_pupil, illumination_pupil):
        water = pupil_of(Optics(na=1.49, emission_nm=520, sample_index=1.34))
        assert (water.na, water.index) == (1.49, 1.34)
        assert 1.3 < water.collected_na < 1.34 and water.rim_sine < 1
    assert detection_pupil(Optics(na=1.2, emission_nm=520, sample_index=1.47)).collected_na == 1.2


def test_defaults():
    assert detection_pupil(OIL) == Pupil(1.4, 520, 1.518)
    assert illumination_pupil(OIL).na == 1.4
    assert illumination_pupil(OIL).wavelength_nm == pytest.approx(488, abs=2)
    assert illumination_pupil(LASER) == detection_pupil(LASER) == Pupil(0.8, 633, 1.0)
    other = Optics(na=0.8, excitation_nm=633, modality="coherent")
    assert imaging_model(other, 200) == imaging_model(LASER, 200)
    assert type(Optics(na=np.float32(1.25)).na) is float


@pytest.mark.parametrize(
    ("optics", "pixel_nm", "options", "message"),
    [
        (OIL, None, {}, "`pixel_nm`"),
        (OIL, -65, {}, "above 0"),
        (OIL, 6500, {}, "6.5 µm the camera's own"),
        (OIL, 0.065, {}, "in µm"),
        (OIL, 900, {}, "Check the NA"),
        (OIL, 65, {"z_step_nm": 0.2}, "µm"),
        (OIL, 65, {"z_step_nm": 200, "hologram_planes": 3}, "phase"),
        (OIL, 65, {"z_step_nm": 200, "blur": AiryBlur(1.4, 520)}, "PSF is 2D"),
        (LASER, 200, {"hologram_planes": 3}, "`z_step_nm`"),
        (SOUND, 30_000, {}, "`psf`"),
        (Optics(emission_nm=520), 65, {}, "`na`"),
        (Optics(na=1.4), 65, {}, "`emission_nm`"),
    ],
)
def test_senseless_set_ups_are_refused(optics, pixel_nm, options, message):
    with pytest.raises(SpeckleError, match=message):
        imaging_model(optics, pixel_nm, **options)


def test_measured_parts_replace_the_theory():
    blur, light = AiryBlur(1.0, 600), PupilSpeckle(0.5, 500)
    model = imaging_model(Optics(), 65, blur=blur, illumination=light)
    assert (model.blur, model.illumination) == (blur, light)
    assert imaging_model(OIL, 65, blur=blur).blur is blur
    sound = imaging_model(SOUND, 30_000, blur=BandPassBlur.sampled_by((30_000, 30_000)))
    assert sound.illumination.cutoff_per_nm == (np.inf, np.inf)
    assert not sound.signal.counts_photons


def test_coarse_sampling_warns():
    assert sampling_warnings(imaging_model(OIL, 92, z_step_nm=250)) == []
    lateral, axial = sampling_warnings(imaging_model(OIL, 130, z_step_nm=500))
    assert (lateral.code, axial.code) == ("coarse-pixels", "coarse-z-step")
    assert [x.code for x in sampling_warnings(imaging_model(OIL, 24))] == ["doubtful-pixel-size"]
    assert "130 nm" in lateral and "93 nm" in lateral
    assert "500 nm" in axial and "279 nm" in axial
    assert sampling_warnings(imaging_model(LASER, 300, z_step_nm=5000, hologram_planes=3)) == []
