"""The widget that follows a recording."""
