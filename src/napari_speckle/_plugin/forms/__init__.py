"""The fields, panels and buttons that the widgets share."""
