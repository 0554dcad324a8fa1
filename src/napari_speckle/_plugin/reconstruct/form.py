"""The Reconstruct widget's rows, with wavelengths for each channel, and their `Settings`."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

from qtpy.QtCore import QObject

from ..._base import SpeckleError
from ..._io import Stack
from ..._optics.imaging import imaging_model, question_typed_pixel
from ..._optics.optics import Optics
from ..._pipeline.request.series import Series, split_series
from ..._pipeline.request.settings import DECLARED, FIELD, REFERENCES, RESULT, SERIES, Settings
from ..._pipeline.request.settings_file import NOT_SAVED, settings_from_record, settings_to_record
from ..._simulation.acquisition import simulated_settings
from ..._simulation.samples import own_time_step_s
from ..forms.dye import DyeChoice
from ..forms.fields import Button, shown_value, values_of
from ..forms.frame_picker import FramePicker
from ..forms.layer_picker import is_image
from ..forms.optics_form import LENGTHS, OpticsForm, fill_wavelengths, origin_of
from ..forms.origins import STACKS_OWN, Entry, Origin, TracedField
from ..forms.panel import Panel
from ..layers.overlay import SourceLayer
from ..layers.records import ROLE_KEY, WAVELENGTHS, Role, facts_of, record_of
from .advanced import AdvancedRows, RegionPicker, SharpnessSlider, reference_stack
from .aligning import AlignmentButton

# Larger layers are not searched for a reference that came from no file.
MOST_SEARCHED_PIXELS = 2**24
# The settings that give planes to a stack that has no axis for them.
MAKE_PLANES = ("frames_per_plane", "hologram_planes", "volumes")
DRAW_TIP = "Drag a rectangle on the frames."
REGION = (
    "To try a small part first, press Draw and drag a rectangle on the frames. Of several "
    "rectangles, the selected one counts, or else the newest."
)


class ChannelOptics(OpticsForm):
    """Adds two rows for each channel after the first. They are numbered as on napari's slider."""

    def __init__(self, panel: Panel) -> None:
        self.channels: list[dict[str, TracedField]] = []
        super().__init__(panel, in_view=("z_step_nm",))
        self._forms = {"emission_nm": panel.form, "excitation_nm": panel.advanced}
        self.channels.append({name: self.fields[name] for name in WAVELENGTHS})
        self.dyes = [self.dye]

    def each_channel(self) -> tuple[Optics, ...]:
        first = self.optics()
        if first.modality == "photoacoustic":
            return (first,)
        return tuple(replace(first, **values_of(fields)) for fields in self.channels)

    def by_channel(self) -> Optics | tuple[Optics, ...]:
        """The optics as `Settings` takes them: one for each channel, if there are several."""
        each = self.each_channel()
        return each if len(each) > 1 else each[0]

    def for_other_stacks(self) -> Optics | tuple[Optics, ...]:
        """The same without what the picked stack states, so that each file gives its own."""
        each = []
        for optics, own in zip(self.each_channel(), self.channels, strict=False):
            rows = (self.fields | own).items()
            stated = [x for x, row in rows if row.origin in STACKS_OWN and x not in LENGTHS]
            each.append(replace(optics, **dict.fromkeys(stated)))  # type: ignore[arg-type]
        return tuple(each) if len(set(each)) > 1 else each[0]

    def set_channel_count(self, count: int, stack: Stack | None) -> None:
        """Add or remove rows. New rows take the wavelengths that `stack` has, or the last used."""
        self._keep()
        while len(self.channels) > count:
            self.dyes.pop()
            for name, field in self.channels.pop().items():
                self._forms[name].remove_row(field)
        while len(self.channels) < count:
            self._add_channel(stack)
        for channel, fields in enumerate(self.channels):
            for name, field in fields.items():
                number = f", ch. {channel}" if count > 1 else ""
                self._forms[name].relabel(field, f"{DECLARED[name].label}{number} (nm)")

    def set_channels(self, optics: tuple[Optics, ...], origin: Origin, stack: Stack | None) -> None:
        """Show loaded optics. What they leave open is taken from `stack`, as in a script."""
        self.set_optics(optics[0], origin)
        if stack and not optics[0].na:
            self.fields["na"].fill(stack.na, origin_of(stack))
        if len(optics) > 1:
            self.set_channel_count(len(optics), None)
        for channel, fields in enumerate(self.channels):
            loaded = optics[channel % len(optics)]
            for name, field in fields.items():
                field.fill(getattr(loaded, name), origin)
            if stack and not loaded.emission_nm:
                fill_wavelengths(fields, stack, channel)
                if loaded.excitation_nm:
                    fields["excitation_nm"].fill(loaded.excitation_nm, origin)

    def kept_fields(self) -> dict[str, TracedField]:
        return super().kept_fields() | {
            f"{name}_{channel}": field
            for channel, fields in enumerate(self.channels[1:], 1)
            for name, field in fields.items()
        }

    def _add_channel(self, stack: Stack | None) -> None:
        channel, last = len(self.channels), self.channels[-1]
        fields = {name: TracedField(above.native.placeholderText()) for name, above in last.items()}
        self.dyes.append(DyeChoice(*fields.values()))
        for name, field in fields.items():
            field.take(self._lasting_entry(f"{name}_{channel}"))
        if stack:
            fill_wavelengths(fields, stack, channel)
        for name, field in fields.items():
            beside = [*self.dyes[-1:] * (name == "emission_nm"), field.tag]
            declared = DECLARED[name]
            self._forms[name].add(declared.title, field, declared.help, *beside, after=last[name])
        self.channels.append(fields)


class SettingsForm(QObject):
    """A row for every setting, added to `panel` and filled in from the stack that is picked."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._panel = panel
        self.source = FramePicker(panel)
        self.rows = AdvancedRows(panel.viewer, panel.advanced)
        self.optics = ChannelOptics(panel)
        self.rows.add_groups(panel.advanced)
        self.sharpness = panel.form.add_setting(DECLARED["sharpness"], SharpnessSlider())
        self.draw_button = Button("Draw", DRAW_TIP, self._draw, is_small=True)
        self.region = panel.form.add("Region", RegionPicker(panel.viewer), REGION, self.draw_button)
        self.rows.add_outside(panel.form, "film")
        self.aligning = AlignmentButton(panel, self.source, self.rows, self.settings)
        self.optics.also_in_force = self.rows.in_force

        self._layer_id: Any = None
        self._edits = 0  # of any picked layer's data
        self._is_simulated = False
        self._simulated_psf: Any = None
        self.source.changed.connect(self._follow_source)
        self.source.axis.changed.connect(self._count_channels)
        self.rows.fields["volumes"].changed.connect(self._count_channels)
        panel.refreshed.connect(self._show_relevant_rows)
        self._follow_source()

    def settings(self, *, with_region: bool = True) -> Settings:
        """The settings as typed. Raises `SpeckleError` if they contradict each other."""
        return Settings(
            optics=self.optics.by_channel(),
            pixel_nm=self.optics.pixel_nm(),
            z_step_nm=self.optics.z_step_nm(),
            sharpness=self.sharpness.value,
            region=self.region.region(self.source.layers.layer()) if with_region else None,
            frame_axis=self.source.axis.value,
            **self.rows.values(),
        )

    def is_typed(self, name: str) -> bool:
        """Whether the user gave one of `LENGTHS`. This stack's own says nothing of another's."""
        field = self.optics.fields[name]
        return bool(field.text) and field.origin not in STACKS_OWN

    def typed_z_step_nm(self) -> float | None:
        return self.optics.z_step_nm() if self.is_typed("z_step_nm") else None

    def acquisition(self) -> tuple[Any, ...] | None:
        """A key that changes with the frames or their settings. None while they are unusable."""
        try:
            stack, settings = self.source.usable_stack(), self.settings()
            split_series(stack, settings)
        except SpeckleError:
            return None
        if (layer := self.source.layers.layer()) is None:  # it is just being removed
            return None
        fields = self.rows.fields.items()
        return (
            *(layer.unique_id, self._edits, stack.axes, settings.frame_axis, settings.region),
            *(settings.optics, settings.pixel_nm, settings.z_step_nm),
            *(shown_value(x) for name, x in fields if DECLARED[name].group not in (RESULT, FIELD)),
        )

    def request(self) -> tuple[Stack, Settings, SourceLayer]:
        """What a run needs. Raises `SpeckleError` with the first thing that is missing."""
        stack = self.source.usable_stack()
        frame_axis = self._series(stack).first.kept[0]
        settings = self.settings()
        self._require(settings)
        has_planes = "Z" in split_series(stack, settings).axes
        is_joined = settings.join_planes and self.optics.modality.value == "fluorescence"
        if has_planes and is_joined and settings.z_step_nm is None:
            raise SpeckleError(
                "Fill in Z-step (nm): the distance between the planes. If it is unknown, untick "
                f"“{DECLARED['join_planes'].label}” under Advanced > {SERIES}."
            )
        source = SourceLayer(self.source.layers.layer(), stack.axes, stack.shape, frame_axis)
        return stack, settings, source

    def load(self, record: Mapping[str, Any], origin: Origin) -> list[str]:
        """Fill the rows from saved settings. Returns a sentence for all that could not be."""
        unsaved = {
            name: value
            for name in REFERENCES
            if isinstance(value := record.get(name), Mapping) and NOT_SAVED in value
        }
        settings = settings_from_record({k: v for k, v in record.items() if k not in unsaved})
        channels = settings.optics if isinstance(settings.optics, tuple) else (settings.optics,)
        notes = []
        for name in LENGTHS:
            if loaded_nm := getattr(settings, name):
                self.optics.fields[name].fill(loaded_nm, origin)
                notes += self.optics.restore_stated(name, "Their")
        self.rows.set_settings(settings)
        self.sharpness.set_value(settings.sharpness)
        self.region.set_region(settings.region)
        if settings.frame_axis:
            self.source.axis.set_value(settings.frame_axis.upper())
        self.optics.set_channels(channels, origin, self.source.stack)
        if len({replace(one, emission_nm=None, excitation_nm=None) for one in channels}) > 1:
            notes.append("The channels differed in more than wavelength; all now follow the first.")
        for name, checksum in unsaved.items():
            picker = self.rows.fields[name]
            if (layer := self._layer_with(name, checksum)) is not None:
                picker.set_layer(layer)
            else:
                notes.append(f"“{picker.label}” was a layer that is not open. Open and choose it.")
        self._panel.refresh()
        return notes

    def _layer_with(self, name: str, checksum: Mapping[str, str]) -> Any:
        """The layer among a reference's choices that has this checksum, if any."""
        for layer in filter(is_image, reversed(self.rows.fields[name].choices)):
            if prod(layer.level_shapes[0].tolist()) <= MOST_SEARCHED_PIXELS:
                record = settings_to_record(Settings(psf=reference_stack(layer)))
                if record["psf"] == checksum:
                    return layer
        return None

    def _require(self, settings: Settings) -> None:
        first = self.optics.optics()
        if first.modality == "photoacoustic":
            if settings.psf is None:
                raise SpeckleError(
                    "Photoacoustics needs the image of a point source. Open it, and choose it as "
                    "the PSF under Advanced > Measured optics."
                )
        elif settings.psf is None or (settings.illumination is None and settings.slide is None):
            self.optics.fields["na"].required()
            for channel in self.optics.channels:
                if first.modality != "coherent" or channel["excitation_nm"].value is None:
                    channel["emission_nm"].required()
        if settings.pixel_nm is None:
            raise SpeckleError(
                "Fill in Pixel size (nm): this stack does not say. Press Calculate to work it out "
                "from the camera and the magnification."
            )
        if (settings.volumes or settings.hologram_planes) and settings.z_step_nm is None:
            raise SpeckleError("Fill in Z-step (nm): the distance between the planes.")
        question_typed_pixel(settings.pixel_nm, getattr(self.source.stack, "pixel_nm", None), first)
        if settings.psf is None:
            imaging_model(first, settings.pixel_nm)  # refuses an unlikely pixel size

    def _series(self, stack: Stack) -> Series:
        is_3d = self.rows.fields["volumes"].value
        return split_series(stack, Settings(frame_axis=self.source.axis.value, volumes=is_3d))

    def _draw(self) -> None:
        self.region.draw_on(self.source.layers.layer())

    def _show_relevant_rows(self) -> None:
        stack, z_step = self.source.stack, self.optics.fields["z_step_nm"]
        self.draw_button.setEnabled(stack is not None)
        # With no stack, the settings are for a batch, whose files may have planes.
        may_be_deep = stack is None or len(stack.axes.replace("C", "")) > len("TYX")
        is_made_deep = any(self.rows.is_set(name) for name in MAKE_PLANES)
        self._panel.form.show_row(z_step, may_be_deep or is_made_deep or bool(z_step.text))

    def _follow_source(self) -> None:
        stack, layer = self.source.stack, self.source.layers.layer()
        layer_id = None if stack is None else layer.unique_id
        is_new = layer_id != self._layer_id
        if is_new and self._layer_id is not None:
            self._leave_stack()
        self._layer_id = layer_id
        if stack is None:
            return
        if is_new:
            self._take_new_stack(stack)
            layer.events.translate.connect(self._panel.refresh)  # the region depends on these
            layer.events.affine.connect(self._panel.refresh)
            layer.events.data.connect(self._count_edit)
        for name in LENGTHS:
            stated, field = _stated_length(stack, layer, name), self.optics.fields[name]
            # What was typed stays, unless the layer's own scale has just changed to another.
            is_rescaled = stated != self.optics.stated.get(name) and stated.text != field.text
            if stated.text and (is_new or is_rescaled):
                field.take(stated)
            self.optics.stated[name] = stated
        self._count_channels()

    def _count_edit(self, event: Any) -> None:
        self._edits += event.source is self.source.layers.layer()
        self._panel.refresh()

    def _leave_stack(self) -> None:
        fields = self.rows.fields
        self.optics.leave_stack()
        if self._is_simulated:
            self.optics.modality.value = "fluorescence"
            fields["volumes"].value, fields["hologram_planes"].value = False, None
            fields["film"].value = False
        if self._simulated_psf is not None and fields["psf"].layer_id() == self._simulated_psf:
            fields["psf"].set_file(None)

    def _take_new_stack(self, stack: Stack) -> None:
        fields, simulated = self.rows.fields, simulated_settings(stack.record)
        self.optics.set_channel_count(1, None)
        self._is_simulated = bool(simulated)
        self.optics.fill_from(stack)
        self.region.forget_region()
        is_refocused = simulated.get("refocus")
        fields["volumes"].value = bool(simulated) and "Z" in stack.axes and not is_refocused
        if simulated:
            fields["film"].value = bool(own_time_step_s(simulated.get("sample")))
        depth = (simulated.get("shape") or [None])[0]
        fields["hologram_planes"].set_value(depth if simulated.get("holograms") else None)
        for layer in self._panel.viewer.layers:
            if simulated and record_of(layer) == {**(stack.record or {}), ROLE_KEY: Role.PSF}:
                fields["psf"].set_layer(layer)
                self._simulated_psf = fields["psf"].layer_id()

    def _count_channels(self, *_: Any) -> None:
        if (stack := self.source.stack) is not None:
            try:
                count = self._series(stack).channel_count
            except SpeckleError:
                count = 1
            self.optics.set_channel_count(count, stack)
        self._panel.refresh()


def _stated_length(stack: Stack, layer: Any, name: str) -> Entry:
    """One of `LENGTHS`, which is not the file's if the layer was scaled after it was read."""
    stated, facts = Entry.of(getattr(stack, name), origin_of(stack)), facts_of(layer)
    is_as_read = name not in facts or stated == Entry.of(facts[name], stated.origin)
    return stated if is_as_read else stated._replace(origin=Origin.LAYER)
