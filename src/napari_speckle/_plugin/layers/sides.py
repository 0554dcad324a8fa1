"""The two sides of a comparison or a figure: a result, and its wide field or another result."""

from dataclasses import dataclass
from typing import Any

from ..._pipeline.request.settings import PRIORS
from ..._workflows.changes import changes_text
from .facts import CHANNEL_KEY, FIELD_KEY
from .records import (
    SOURCE_KEY,
    WIDE_FIELD,
    channel_of,
    channels_of,
    companion,
    facts_of,
    record_of,
    result_name,
    shares,
)
from .stacks import stack_from_layer


@dataclass(frozen=True, eq=False)
class Side:
    """A layer for each channel that is shown."""

    title: str
    layers: list[Any]

    def label(self, layer: Any) -> str:
        return " ".join(filter(None, (self.title, facts_of(layer).get(CHANNEL_KEY))))


def sides_of(layers: list[Any], result: Any, other: Any = None) -> list[Side]:
    """`other`, or else the wide field, and then the result. Empty if they share no channel.

    Channels that the user has hidden are left out.
    """
    own = channels_of(layers, result)
    if other is None:
        titles = ["Wide field", "Result"]
        partners = [companion(layers, layer, WIDE_FIELD) for layer in own]
    else:
        titles = _titles(other, result)
        theirs = {channel_of(layer): layer for layer in channels_of(layers, other)}
        partners = [theirs.get(channel_of(layer)) for layer in own]
    pairs = [pair for pair in zip(partners, own, strict=True) if pair[0] is not None]
    pairs = [pair for pair in pairs if pair[1].visible] or pairs
    return [Side(title, [pair[n] for pair in pairs]) for n, title in enumerate(titles) if pairs]


def differ_in_prior(first: Any, second: Any) -> bool:
    """Whether these are the adaptive and the plain result of the same frames and settings."""
    return {title.lower() for title in _titles(first, second)} == {f"prior {x}" for x in PRIORS}


def pixel_nm_of(layer: Any) -> float:
    """As the viewer's scale bar has it."""
    return float(stack_from_layer(layer).pixel_nm or facts_of(layer)["pixel_nm"])


def _titles(*pair: Any) -> list[str]:
    """What tells two results apart: their settings if the frames are the same, or their names."""
    records = [record_of(layer) for layer in pair]
    inputs = [[x.get("fingerprint") for x in each["report"]["inputs"]] for each in records]
    if inputs[0] == inputs[1] != [] or any(
        shares(pair[0], pair[1], key) for key in (SOURCE_KEY, FIELD_KEY)
    ):
        settings = [each["settings"] for each in records]
        texts = [changes_text(each, settings) for each in settings]
        if texts[0] != texts[1]:
            return [text[0].upper() + text[1:] for text in texts]
    return [result_name(layer) for layer in pair]
