"""Between napari's layers and this package's stacks and results."""
