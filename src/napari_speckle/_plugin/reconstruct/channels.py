"""The optics form, with a pair of wavelengths for each channel."""

from dataclasses import replace

from ..._io import Stack
from ..._optics.optics import Optics
from ..._pipeline.request.settings import DECLARED
from ..forms.calculators import DyeChoice
from ..forms.fields import NumberField, values_of
from ..forms.optics_form import OpticsForm, stated_wavelength_nm
from ..forms.panel import Panel
from ..layers.records import WAVELENGTHS


class ChannelOptics(OpticsForm):
    """Adds two rows for each channel after the first. They are numbered as on napari's slider."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel, in_view=("z_step_nm",))
        self._forms = {"emission_nm": panel.form, "excitation_nm": panel.advanced}
        self.channels = [{name: self.fields[name] for name in WAVELENGTHS}]
        self.dyes = [self.dye]

    def by_channel(self) -> Optics | tuple[Optics, ...]:
        """The optics as `Settings` takes them: one for each channel, if there are several."""
        first = self.optics()
        if len(self.channels) == 1 or first.modality == "photoacoustic":
            return first
        return tuple(replace(first, **values_of(fields)) for fields in self.channels)

    def set_channel_count(self, count: int, stack: Stack | None) -> None:
        """Add or remove rows. New rows take the wavelengths that `stack` has, or the last used."""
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

    def set_channels(self, optics: tuple[Optics, ...], stack: Stack | None) -> None:
        """Show loaded optics. What they leave open is taken from `stack`, as in a script."""
        self.set_optics(optics[0])
        self.fields["na"].set_value(optics[0].na or (stack.na if stack else None))
        if len(optics) > 1:
            self.set_channel_count(len(optics), None)
        for channel, fields in enumerate(self.channels):
            for name, field in fields.items():
                loaded = optics[channel % len(optics)]
                own = None if loaded.emission_nm else stated_wavelength_nm(stack, name, channel)
                field.set_value(getattr(loaded, name) or own)

    def kept_fields(self) -> dict[str, NumberField]:
        return super().kept_fields() | {
            f"{name}_{channel}": field
            for channel, fields in enumerate(self.channels[1:], 1)
            for name, field in fields.items()
        }

    def _add_channel(self, stack: Stack | None) -> None:
        channel, last = len(self.channels), self.channels[-1]
        is_stated = stated_wavelength_nm(stack, "emission_nm", channel) is not None
        fields = {
            name: NumberField(placeholder=above.native.placeholderText())
            for name, above in last.items()
        }
        self.dyes.append(DyeChoice(*fields.values()))
        for name, field in fields.items():
            field.set_value(stated_wavelength_nm(stack, name, channel))
            if not field.text and not is_stated:
                field.text = self.remembered(f"{name}_{channel}")
            beside = self.dyes[-1:] if name == "emission_nm" else []
            declared = DECLARED[name]
            self._forms[name].add(declared.title, field, declared.help, *beside, after=last[name])
        self.channels.append(fields)
