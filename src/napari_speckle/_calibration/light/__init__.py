"""The light source: its power, its speckle, and the order of its patterns."""
