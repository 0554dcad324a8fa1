"""The labels and tooltips of the Reconstruct widget's settings."""

from typing import Any

# name: (label, choices, tooltip)
CHOICES: dict[str, tuple[str, dict[str, Any], str]] = {
    "method": (
        "Method",
        {
            "Automatic": None,
            "KLD (best)": "kld",
            "Variance (fast)": "variance",
            "Deconvolution": "deconvolution",
            "Square root": "square-root",
        },
        "Automatic is the KLD, except for photoacoustics and volumes. Variance is several "
        "times faster and a little less sharp. Deconvolution sharpens the wide field but gains no "
        "resolution. The square root is a direct formula for small fields.",
    ),
    "upsample": (
        "Finer pixels",
        {f"{factor}×": factor for factor in (1, 2, 3, 4)},
        "How many pixels of the result span one of the camera's. Two hold all the detail if the "
        "camera's pixels are fine enough; more only make the picture smoother.",
    ),
}

# name: (label, text while empty, tooltip)
ROWS = {
    "uncertainty": (
        "Add an uncertainty layer",
        "",
        "Also shows how much each pixel would vary if you repeated the acquisition, in the "
        "result's units. It takes three times as long.",
    ),
    "window_frames": (
        "Window (frames)",
        "all frames",
        "Cuts a long recording into a film: one image is made from this many frames.",
    ),
    "window_step": (
        "Step (frames)",
        "one window",
        "How far each window starts after the last. Less than the window makes them overlap.",
    ),
    "volumes": (
        "Planes share one speckle (3D)",
        "",
        "Tick this if the speckle stood still during each z-stack, to gain resolution in depth "
        "too. Otherwise every plane is reconstructed on its own.",
    ),
    "hologram_planes": (
        "Hologram depth (planes)",
        "flat sample",
        "For coherent frames of a thick sample: how many z-steps deep it is.",
    ),
    "psf": (
        "PSF",
        "from the frames",
        "An image or z-stack of one small bead, in place of the blur that the frames show. "
        "Photoacoustics needs one: the image of a point source. Open it as a layer first.",
    ),
    "refine_psf": (
        "Refine it on the frames",
        "",
        "Tick this to use the bead only as a start, since the sample's depth and focus change the "
        "PSF. Otherwise it is kept as given.",
    ),
    "psf_pixel_nm": (
        "PSF pixel (nm)",
        "from its layer",
        "The pixel size of the bead's image in the sample, if its file does not say.",
    ),
    "illumination": (
        "Patterns",
        "from the frames",
        "A stack of example illumination patterns. Only their mean and their grain are used, so "
        "they need not be those of your frames.",
    ),
    "slide": (
        "Uniform slide",
        "none",
        "Frames of a thin, evenly fluorescent slide under the same speckle, in place of patterns.",
    ),
    "illumination_pixel_nm": (
        "Their pixel (nm)",
        "from their layer",
        "The pixel size of the patterns or of the slide in the sample, if the file does not say.",
    ),
    "gain_map": (
        "Gain map",
        "none",
        "An sCMOS camera's gain for each pixel, in counts per photon, cropped as the frames are.",
    ),
    "offset_map": (
        "Offset map",
        "none",
        "The mean of many dark frames, in counts, cropped as the frames are.",
    ),
    "variance_map": (
        "Variance map",
        "none",
        "The variance of many dark frames, in counts², cropped as the frames are.",
    ),
    "noise_spectrum": (
        "Noise spectrum",
        "white noise",
        "For noise that neighbouring pixels share, such as stripes: an image of its power in "
        "counts², with zero frequency in the corner, whose mean is the variance of a pixel.",
    ),
    "gain": ("Gain (counts/photon)", "auto", "How many counts the camera gives for one photon."),
    "offset": ("Offset (counts)", "auto", "What the camera reads in the dark, often about 100."),
    "read_noise": (
        "Read noise (counts)",
        "auto",
        "How much a pixel varies in the dark: its standard deviation.",
    ),
    "saturation": (
        "Saturation (counts)",
        "auto",
        "The highest value that the camera can give. Pixels that reach it are not trusted.",
    ),
    "speckle_grain_nm": (
        "Speckle grain (nm)",
        "auto",
        "The finest period in the speckle: the laser's wavelength over twice the illumination NA.",
    ),
    "speckle_contrast": (
        "Contrast",
        "auto",
        "How deep the speckle is: about 0.8 through an oil objective, less if it is blurred.",
    ),
    "haze_fraction": (
        "Haze (0–1)",
        "auto",
        "The share of the light that comes from out of focus, and is removed from the result.",
    ),
    "regularisation": (
        "Smoothing weight",
        "auto",
        "The regularisation: higher is smoother. It has no unit, and is best left to be chosen "
        "from the frames. Fix it to treat several stacks exactly alike.",
    ),
    "correct_power": (
        "Correct flicker and bleaching",
        "",
        "Evens out the brightness of the frames, if it changes more than speckle explains.",
    ),
    "correct_na": (
        "Learn the PSF",
        "",
        "Fits the focus, the aberrations and the effective NA to the frames. Without it, the "
        "objective is taken to be perfect, with the NA that you typed.",
    ),
    "correct_drift": (
        "Correct drift",
        "",
        "Moves the frames back, if the sample drifted. It is shown at its mean position.",
    ),
    "correct_hot_pixels": (
        "Repair hot pixels",
        "",
        "Replaces faulty camera pixels from their neighbours.",
    ),
}
COUNTS = ("window_frames", "window_step", "hologram_planes")

# The key under which a report has the value that each override would replace.
FOUND = {
    "gain": "gain_counts_per_photon",
    "offset": "offset_counts",
    "read_noise": "read_noise_counts",
    "saturation": "saturation_counts",
    "speckle_grain_nm": "speckle_grain_nm",
    "speckle_contrast": "speckle_contrast",
    "haze_fraction": "haze_fraction",
    "regularisation": "regularisation",
}
GROUPS = {
    "Time series and 3D": ("window_frames", "window_step", "volumes", "hologram_planes"),
    "Measured optics": (
        "psf",
        "refine_psf",
        "psf_pixel_nm",
        "illumination",
        "slide",
        "illumination_pixel_nm",
    ),
    "Camera maps": ("gain_map", "offset_map", "variance_map", "noise_spectrum"),
    "Calibration": (*FOUND, "correct_power", "correct_drift", "correct_hot_pixels", "correct_na"),
}

SHARPNESS = (
    "In the middle, the balance between noise and detail is chosen from your frames. Move left "
    "for a smoother image, right for a sharper but grainier one, and reconstruct again."
)
REGION = (
    "To try a small part first, add a Shapes layer, draw a rectangle on the frames, and choose "
    "that layer here. Of several rectangles, the selected one counts, or else the newest."
)
Z_STEP = "The distance between planes. Only volumes and holograms need it."
SCHEDULER = (
    "The address of a Dask cluster, such as tcp://127.0.0.1:8786, whose computers can read the "
    "stack's file. Leave it empty to use this computer."
)
