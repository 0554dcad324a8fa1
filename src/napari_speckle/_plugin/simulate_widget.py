"""The Simulate widget."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, SpinBox

from .._base import SpeckleError, Steps
from .._base.declaration import declarations
from .._base.limits import require_memory
from .._optics.optics import Optics
from .._simulation import set_up
from .._simulation.faults import Camera, Faults
from .._simulation.microscope import Microscope
from .._simulation.samples import SAMPLES, TIME_STEP, UNBOUND_FRACTION
from .._simulation.simulation import Simulation, simulation_steps
from .forms.fields import Choice, NumberField, shown_value, values_of
from .forms.form import Fold, add_exposure
from .forms.layer_picker import LayerPicker
from .forms.optics_form import OpticsForm
from .forms.origins import Origin
from .forms.panel import Panel
from .layers.simulation import simulation_layers
from .layers.stacks import stack_from_layer
from .layers.world import nearest_in_view
from .wording import in_widget_words

UPSAMPLE = 2
FROM_LAYER = "layer"
MICROSCOPE_TITLE = "Objective and beam"
FAULTS_IN_TIME = ("bleaching", "replayed_patterns")


class SimulateWidget(Panel):
    """Makes frames of a known sample under random speckle."""

    manual_page = "simulating.md"

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer, "Simulate")
        add = self.form.add
        self.sample = add(
            "Sample",
            Choice({name.capitalize(): name for name in SAMPLES} | {"Image layer": FROM_LAYER}),
            "What lies under the simulated microscope: a test object, a cell, or your own image.",
        )
        self.source = add(
            "Layer",
            LayerPicker(napari_viewer),
            "The image to use as the sample, as the sliders show it. "
            f"{UPSAMPLE} × {UPSAMPLE} of its pixels make one camera pixel.",
        )
        self.optics = OpticsForm(self, memory="simulation")
        self.optics.fields["z_step_nm"].native.setPlaceholderText("none: 2D")
        self.frames, self.photons = add_exposure(self.form)
        self.unbound_fraction = self.form.add_setting(UNBOUND_FRACTION)
        self._add_advanced()
        self.microscope = MicroscopeFold()
        self.body.addWidget(self.microscope)
        self._add_film()
        self._fill_in_example(keep_typed=True)
        self.optics.modality.native.activated.connect(self._fill_in_example)
        self.sample.changed.connect(self._take_pixel_size)
        self.source.changed.connect(self._take_pixel_size)
        self.watch()

    def _add_advanced(self) -> None:
        add = self.advanced.add
        self.planes = add(
            "Depth (planes)",
            SpinBox(value=set_up.DEFAULT_SHAPES[3][0], min=1, max=512),
            "Planes in each volume.",
        )
        self.holograms = add(
            "Record holograms only",
            CheckBox(),
            "Keep one plane of the light from the 3D sample, as a holographic camera does.",
        )
        self.psf = add(
            "Transducer PSF",
            LayerPicker(self.viewer, none_label="Typical (band-pass)"),
            "The image of a point source, with the pixel size of the simulation.",
        )
        self.side = add(
            "Field (pixels)",
            SpinBox(value=set_up.DEFAULT_SHAPES[2][0], min=set_up.SMALLEST_FIELD_PX, max=4096),
            "The width and height of a frame, in camera pixels.",
        )
        self.noise = add(
            "Noise",
            Choice({"Camera": "camera", "Gaussian": "gaussian"}),
            "A camera has photon noise, read noise, gain and offset. Gaussian noise is equally "
            "strong everywhere.",
        )
        self.camera = self.advanced.add_settings(declarations(Camera).values())
        self.snr_db = add(
            "Signal to noise (dB)",
            NumberField(set_up.DEFAULT_SNR_DB),
            "At 20 dB the noise is a tenth of the signal, and at 40 dB a hundredth.",
        )
        self.seed = add(
            "Seed",
            SpinBox(value=0, min=0, max=999_999),
            "Change it for another random sample and speckle.",
        )
        self.keep_illuminations = add(
            "Add the speckle patterns",
            CheckBox(),
            "Also add the light that fell on the sample in each frame, as a hidden layer.",
        )

    def _add_film(self) -> None:
        fold, declared = Fold("Time"), declarations(Faults)
        self.time_step_s = fold.form.add_setting(TIME_STEP)
        self.faults = fold.form.add_settings(declared[name] for name in FAULTS_IN_TIME)
        self.body.addWidget(fold)

    def check(self) -> None:
        self._show_relevant_rows()
        self._settings()

    def run(self) -> None:
        settings, name, source = self._settings(), self.sample.value, None
        if settings["optics"].modality == "photoacoustic" and self.psf.layer() is not None:
            psf = stack_from_layer(self.psf.layer())
            set_up.check_psf_spacing(
                (psf.pixel_nm, psf.z_step_nm), (settings["pixel_nm"], settings["z_step_nm"])
            )
            settings["psf"] = np.asarray(psf.data)
        if name == FROM_LAYER:
            source = self.source.layer()
            name, steps = source.name, self._layer_steps(source, settings)
        else:
            steps = simulation_steps(name, **settings)
        self.optics.remember()
        self.job.start(steps, partial(self._add_layers, name, settings, source))

    def _show_relevant_rows(self) -> None:
        modality, from_layer = self.optics.modality.value, self.sample.value == FROM_LAYER
        is_3d = bool(self.optics.fields["z_step_nm"].text)
        self.form.show_row(self.source, from_layer)
        self.microscope.setVisible(modality == "fluorescence")
        for field, is_relevant in (
            (self.side, not from_layer),
            (self.planes, is_3d and not from_layer),
            (self.holograms, is_3d and modality == "coherent"),
            (self.psf, modality == "photoacoustic"),
            (self.noise, modality == "fluorescence"),
            (self.snr_db, not self._has_camera()),
            *((field, self._has_camera()) for field in self.camera.values()),
        ):
            self.advanced.show_row(field, is_relevant)

    def _has_camera(self) -> bool:
        return self.optics.modality.value == "fluorescence" and self.noise.value == "camera"

    def _settings(self) -> dict[str, Any]:
        optics, z_step_nm = self.optics.optics(), self.optics.z_step_nm()
        is_3d = z_step_nm is not None
        settings: dict[str, Any] = {
            "optics": optics,
            "pixel_nm": self.optics.pixel_nm(),
            "z_step_nm": z_step_nm,
            "holograms": is_3d and optics.modality == "coherent" and self.holograms.value,
        }
        if optics.modality == "fluorescence":
            settings["microscope"] = self.microscope.chosen()
        set_up.simulated_model(**settings)
        if self.sample.value != FROM_LAYER:
            settings["shape"] = (self.planes.value,) * is_3d + (self.side.value,) * 2
        elif (layer := self.source.layer()) is None:
            raise SpeckleError("Open an image to use as the sample, or choose a test object.")
        elif is_3d and layer.ndim < 3:
            raise SpeckleError(f"{layer.name} is one plane. Clear the z-step, or pick a volume.")
        if self._has_camera():
            settings["camera"] = Camera(**values_of(self.camera))
        else:
            settings["snr_db"] = self.snr_db.required()
        return settings | {
            "frames": self.frames.value,
            "time_step_s": TIME_STEP.checked(self.time_step_s.value),
            "faults": Faults(**values_of(self.faults)),
            "photons": self.photons.required(),
            "unbound_fraction": UNBOUND_FRACTION.checked(self.unbound_fraction.value),
            "seed": self.seed.value,
            "upsample": UPSAMPLE,
            "keep_illuminations": self.keep_illuminations.value,
        }

    def _layer_steps(self, layer: Any, settings: dict[str, Any]) -> Steps[Simulation]:
        """Note now what the sliders show, and read it in the job's thread."""
        data, is_colour = stack_from_layer(layer).data, layer.rgb
        leading = layer.ndim - (2 if settings["z_step_nm"] is None else 3)
        index = nearest_in_view(self.viewer, layer)[:leading]
        require_memory(8 * math.prod(data.shape[leading:]), f"Reading {layer.name}")

        def steps() -> Steps[Simulation]:
            image = np.asarray(data[*index, ...])
            image = image[..., :3].mean(axis=-1) if is_colour else image
            density = np.abs(image) if np.iscomplexobj(image) else np.maximum(image, 0)
            return (yield from simulation_steps(density, **settings))

        return steps()

    def _add_layers(
        self, name: str, settings: dict[str, Any], source: Any, result: Simulation
    ) -> str:
        notes = [f"Added {len(result.frames)} frames, and the truth as a hidden layer."]
        if source is not None and not _can_overlay(source, result):
            notes.append(f"They have their own scale, so they do not lie over {source.name}.")
            source = None
        for data, options, _ in simulation_layers(result, name, settings, source):
            self.viewer.add_image(data, **options)
        return " ".join([*notes, *map(in_widget_words, result.warnings)])

    def _fill_in_example(self, *_: Any, keep_typed: bool = False) -> None:
        optics = Optics(modality=self.optics.modality.value)
        try:
            optics, pixel_nm = set_up.example_set_up(self.optics.optics() if keep_typed else optics)
        except SpeckleError:  # what was remembered is impossible
            (optics, pixel_nm), keep_typed = set_up.example_set_up(optics), False
        kept = [(x, x.entry) for x in self.optics.fields.values() if keep_typed and x.text]
        self.optics.set_optics(optics, Origin.EXAMPLE)
        self.optics.fields["pixel_nm"].fill(pixel_nm, Origin.EXAMPLE)
        for field, entry in kept:
            field.take(entry)

    def _take_pixel_size(self, *_: Any) -> None:
        if self.sample.value == FROM_LAYER and (layer := self.source.layer()) is not None:
            with suppress(SpeckleError):  # said when the job starts
                if pixel_nm := stack_from_layer(layer).pixel_nm:
                    self.optics.fields["pixel_nm"].fill(UPSAMPLE * pixel_nm, Origin.LAYER)
        self.refresh()


class MicroscopeFold(Fold):
    """The objective and the beam. It is usually closed, so its title says if anything is set."""

    def __init__(self) -> None:
        super().__init__(MICROSCOPE_TITLE)
        self.light = self.form.add(
            "Light",
            Choice({"Vectorial": "vectorial", "Scalar": "scalar"}),
            "Vectorial light is that of a real objective. Scalar light gives the textbook's Airy "
            "disk, which is sharper, and speckle of full contrast.",
        )
        self.fields = self.form.add_settings(declarations(Microscope).values())
        self._defaults = {name: shown_value(field) for name, field in self.fields.items()}
        self.form.changed.connect(self._show_state)
        self._show_state()

    def chosen(self) -> Microscope | None:
        """None for scalar light. Raises `SpeckleError` if what is typed is impossible."""
        return None if self.light.value == "scalar" else Microscope(**values_of(self.fields))

    def _show_state(self, *_: Any) -> None:
        is_vectorial = self.light.value == "vectorial"
        for field in self.fields.values():
            self.form.show_row(field, is_vectorial)
        count = sum(shown_value(x) != self._defaults[name] for name, x in self.fields.items())
        state = f"{count} set" if count else "perfect"
        self.set_title(f"{MICROSCOPE_TITLE}: {state if is_vectorial else 'scalar'}")


def _can_overlay(source: Any, result: Simulation) -> bool:
    """Whether the source's scale, which the frames would inherit, is the one simulated."""
    stack = stack_from_layer(source)
    pairs = ((stack.pixel_nm, result.pixel_nm), (stack.z_step_nm, result.z_step_nm))
    return result.frames.ndim > result.truth.ndim and all(
        not theirs or not ours or math.isclose(UPSAMPLE * theirs, ours, rel_tol=1e-6)
        for theirs, ours in pairs
    )
