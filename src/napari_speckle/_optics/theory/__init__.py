"""PSFs and speckle spectra that follow from the NA and the wavelength."""
