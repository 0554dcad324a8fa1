"""The error that a user's mistake raises."""


class SpeckleError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""
