"""Everything that napari calls. No other package imports napari or Qt."""
