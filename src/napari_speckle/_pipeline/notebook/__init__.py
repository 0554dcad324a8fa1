"""What a notebook wants of a run: xarray in and out, and a picture of the result."""
