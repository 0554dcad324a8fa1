"""Warnings about a stack or a result, each with a stable code; and notices about a run."""

import warnings
from typing import Literal, Self

# A released code keeps its meaning for good. The manual's page of warnings explains each.
WarningCode = Literal[
    "incomplete-file", "data-left-out", "doubtful-metadata", "axes-assumed", "altered-values",
    "setting-overrides-file", "same-wavelength", "two-photon-assumed", "frames-unused",
    "doubtful-wavelengths", "doubtful-calibration",
    "doubtful-pixel-size", "coarse-pixels", "coarse-z-step", "detail-beyond-cutoff",
    "planes-not-joined", "speckle-not-shared",
    "frames-left-out", "empty-result", "border", "burnt-in-text", "cosmic-rays", "missing-values",
    "looped-patterns", "mean-subtracted", "wrapped-values",
    "no-speckle", "few-frames", "correlated-frames", "low-contrast", "dark-frames", "few-photons",
    "saturation", "noise-unknown", "many-hot-pixels", "movement", "fast-motion", "sample-changed",
    "out-of-focus",
    "aberration", "aperture-too-high", "aperture-too-low", "streaked-speckle", "coarse-speckle",
    "model-fails-in-places", "model-fails", "not-converged", "no-gain", "gain-elsewhere",
    "channels-not-aligned", "aligned-on-sample", "doubtful-alignment", "doubtful-flat-field",
    "deconvolution-only", "square-root-method", "other",
]  # fmt: skip


class CodedWarning(str):
    """A warning's text, which names the cause and the remedy, with its `code`.

    It is a `str`, since the public `warnings` of stacks, moments and reports are texts.
    """

    code: WarningCode

    def __new__(cls, code: WarningCode, text: str) -> Self:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __getnewargs__(self) -> tuple[WarningCode, str]:  # type: ignore[override]
        return self.code, str(self)

    def prefixed(self, label: str) -> "CodedWarning":
        """The same warning, said of the part that `label` names, such as "Z 3"."""
        return CodedWarning(self.code, f"{label}: {self}")


def code_of(warning: str) -> WarningCode:
    """A plain text, as in a `Stack` that a script made, has the code "other"."""
    return getattr(warning, "code", "other")


class Notice(UserWarning):
    """The command prints it, the viewer shows it, and a script gets it as a warning."""


def notify(message: str) -> None:
    """Issue a `Notice`."""
    warnings.warn(message, Notice, stacklevel=2)
