"""The pieces that the widgets share."""
