"""The image of a recording while it is made, and its result as soon as it ends."""
