"""News of how a run is going, which says nothing of its result and so is not in the report."""

import warnings


class Notice(UserWarning):
    """The command prints it, the viewer shows it, and a script gets it as a warning."""


def notify(message: str) -> None:
    """Issue a `Notice`."""
    warnings.warn(message, Notice, stacklevel=2)
