"""Common dyes, and the wavelength at which each emits most."""

# Peaks in nm. They move by a few nm with the solvent and the conjugate, and sources differ by as
# much. Cy2, Cy3, Cy5, FITC, TRITC, Texas Red and Alexa Fluor 488, 594 and 647 follow Jackson
# ImmunoResearch's table for antibodies (jacksonimmuno.com/technical/f-cy3-5.asp). The rest are the
# values usually quoted: for DAPI and Hoechst 33342, when bound to DNA.
EMISSION_PEAKS_NM = {
    "Alexa 405": 421,
    "Alexa 488": 519,
    "Alexa 546": 573,
    "Alexa 555": 565,
    "Alexa 568": 603,
    "Alexa 594": 616,
    "Alexa 647": 667,
    "Cy2": 510,
    "Cy3": 570,
    "Cy5": 670,
    "DAPI": 461,
    "EGFP": 507,
    "FITC": 520,
    "Hoechst": 461,
    "mCherry": 610,
    "mNeonGreen": 517,
    "mScarlet": 593,
    "mTurquoise2": 474,
    "tdTomato": 581,
    "Texas Red": 620,
    "TRITC": 570,
}
