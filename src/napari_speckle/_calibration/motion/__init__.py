"""The sample's movement: rigid and non-rigid registration, and what is too fast for them."""
