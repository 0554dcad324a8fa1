"""Pixel sizes and optics."""

import pytest

from napari_speckle._io import read_stack
from napari_speckle._io.metadata import length_nm

from .builders import frames, write


@pytest.fixture
def opened(tmp_path):
    return lambda **options: read_stack(write(tmp_path / "a.tif", frames(2, 6, 7), **options))


@pytest.mark.parametrize(
    "unit", ["um", "µm", "μm", "\\u00B5m", "Âµm", "micron", "Microns", "micrometre", "micrometers"]
)
def test_spellings_of_micrometres(unit):
    assert length_nm("0.065", unit) == 65


@pytest.mark.parametrize("unit", ["pixel", "ms", "s", "", None, "reference frame"])
def test_other_units_are_not_lengths(unit):
    assert length_nm(1, unit) is None


@pytest.mark.parametrize(
    ("unit", "size"), [("nm", 65), ("um", 0.065), ("mm", 65e-6), ("cm", 65e-7)]
)
@pytest.mark.parametrize("flavour", ["imagej", "shaped", "ome"])
def test_units(opened, flavour, unit, size):
    if flavour == "ome":
        options = {"metadata": {"PhysicalSizeX": size, "PhysicalSizeXUnit": unit}}
    else:
        options = {"resolution": (1 / size, 1 / size), "metadata": {"unit": unit}}
    assert opened(**options, **{flavour: True}).pixel_nm == pytest.approx(65)


@pytest.mark.parametrize(
    ("resolution", "unit", "pixel_nm"),
    [
        (1e7 / 65, "centimeter", 65),
        (25.4e6 / 65, "inch", 65),
        (72, "inch", None),
        (300, "inch", None),
        (28.35, "centimeter", None),
        (1, "centimeter", None),
        (0, "centimeter", None),
        (1, "none", None),
        (15, "none", None),
    ],
)
def test_resolution_tag(opened, resolution, unit, pixel_nm):
    stack = opened(resolution=(resolution, resolution), resolutionunit=unit)
    assert stack.pixel_nm == pytest.approx(pixel_nm)


@pytest.mark.parametrize(
    ("metadata", "pixel_nm"),
    [
        ({"PhysicalSizeX": 0.08}, 80),
        ({}, 200),
        ({"PhysicalSizeX": 1.0}, None),
        ({"PhysicalSizeX": 1.0, "PhysicalSizeXUnit": "µm"}, 1000),
        ({"PhysicalSizeX": 2.0, "PhysicalSizeXUnit": "pixel"}, None),
    ],
)
def test_ome_outranks_the_resolution_tag(opened, metadata, pixel_nm):
    stack = opened(ome=True, metadata=metadata, resolution=(5e4, 5e4), resolutionunit="centimeter")
    assert stack.pixel_nm == pixel_nm


def test_non_square_pixels_are_not_read_as_square(opened):
    stack = opened(imagej=True, resolution=(10, 5), metadata={"unit": "um"})
    assert stack.pixel_nm is None
    assert "200 nm in Y, 100 nm in X" in stack.warnings[0]


def test_wavelengths_of_each_channel(opened):
    channel = {
        "EmissionWavelength": [0.52, 0.67],
        "EmissionWavelengthUnit": ["µm", "µm"],
        "ExcitationWavelength": [488, 640],
    }
    stack = opened(ome=True, metadata={"axes": "CYX", "Channel": channel})
    assert (stack.emission_nm, stack.excitation_nm) == ((520, 670), (488, 640))


@pytest.mark.parametrize(
    "options",
    [
        {"resolution": (0.01, 0.01), "resolutionunit": "centimeter"},
        {"ome": True, "metadata": {"PhysicalSizeX": 6.5e-8}},  # metres, labelled µm
        {"imagej": True, "resolution": (15, 15), "metadata": {"unit": "m"}},
    ],
)
def test_an_absurd_size_is_unknown(opened, options):
    stack = opened(**options)
    assert (stack.pixel_nm, "cannot be true" in stack.warnings[0]) == (None, True)


def test_units_in_other_encodings():
    for encoding in ("shift_jis", "gbk", "utf-8"):
        assert length_nm(0.065, "μm".encode(encoding).decode("latin-1")) == 65
    assert length_nm(650, "Å") == length_nm(650, "angstrom") == 65
