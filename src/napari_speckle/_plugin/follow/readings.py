"""The figures of a live image, and what they mean for the recording."""

from math import hypot

from qtpy.QtWidgets import QWidget

from ..._pipeline.report.text import length_text
from ..._workflows.following.follower import News
from ..forms.fields import Note
from ..forms.form import Form, fill_column
from ..wording import in_widget_words

UNKNOWN = "…"
ENOUGH = "✓ More frames would add little."
ROWS = {
    "Frames": "The whole frames that are on disk, and how many of them make the live image.",
    "Speckle contrast": "How much the latest frames change beyond their noise, over their "
    "brightness. It is highest in focus, and falls to 0 if the diffuser stops.",
    "Drift": "How far the sample has moved since the start. The live image is corrected for it.",
    "Resolution": "The finest detail on which two halves of the frames agree so far.",
}


class Readings(QWidget):
    """A row for each figure, with any warnings. `values` holds the rows' notes by label."""

    def __init__(self) -> None:
        super().__init__()
        self._form, self.enough, self.warnings = Form(), Note(), Note()
        self.values = {label: self._form.add(label, Note(), tip) for label, tip in ROWS.items()}
        fill_column(self, self._form, self.enough, self.warnings, top_px=6)
        self.hide()

    def describe(self, news: News) -> None:
        """Show the figures of `news`."""
        live, frames = news.live, str(news.frame_count)
        contrast = drift = resolution = UNKNOWN
        if live and live.frames_used < live.frames_added:
            frames += f", of which {live.frames_used} are shown"
        if live and live.speckle_contrast is not None:
            contrast, drift = f"{live.speckle_contrast:.2f}", f"{hypot(*live.drift_nm):.0f} nm"
            found = length_text(live.resolution_nm) if live.resolution_nm else "wide field"
            resolution = f"{found} (limit {length_text(live.diffraction_limit_nm)})"
        texts = frames, contrast, drift, resolution
        for note, text in zip(self.values.values(), texts, strict=True):
            note.say(text)
        is_enough = live is not None and live.has_enough_frames and not news.has_ended
        self.enough.say(ENOUGH * is_enough, "good")
        warnings = (f"⚠ {in_widget_words(text)}" for text in (live.warnings if live else ()))
        self.warnings.say("\n\n".join(warnings), "advice")
        self.show()
