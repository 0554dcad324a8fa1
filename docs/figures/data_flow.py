"""The diagram of the method: each stage, and what it hands on."""

from matplotlib.figure import Figure

INK, WHOLE, PATCHES, BLOCKS = "#1c2733", "#e8edf2", "#fdf0d5", "#dcefe3"
# A stage's name, what it does, where it works, and what it hands on.
STAGES = (
    ("Screening", "drops spoilt frames and pixels", WHOLE, "valid frames"),
    ("Calibration", "camera, laser power, registration", WHOLE, r"frames $z_m$, noise $Γ_ε$"),
    ("Fit of the optics", "blind, together with the sample", PATCHES, "PSF $h$, speckle $γ$"),
    ("Cross-validation", "each half scored on the other", PATCHES, "weight $β$, contrast $c$"),
    ("Variance method", "fits the mean and the variance", BLOCKS, "warm start"),
    ("KLD", "fits the mean and the covariance", BLOCKS, "sample $ρ$"),
    ("Test of the fit", "what both halves leave unexplained", BLOCKS, "$ρ$, misfit"),
    ("Blending", "and fall-back on the wide field", WHOLE, ""),
)
# What a stage adds to the result beside the image.
OUTPUTS = {
    "Calibration": "wide field",
    "Fit of the optics": "PSF, aberrations",
    "Cross-validation": "stated resolution",
    "KLD": "resolution map",
    "Test of the fit": "misfit map",
}
PLACES = (
    ("Whole field", 0.5, WHOLE),
    ("Patches", 2.5, PATCHES),
    ("Each block", 5, BLOCKS),
    ("Whole field", 7, WHOLE),
)


def draw(folder):
    figure = Figure(figsize=(7.2, 7.4))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-3.3, 3.9), ylim=(len(STAGES) + 0.2, -1.2))
    axes.set_axis_off()

    def write(x, y, text, **style):
        axes.text(x, y, text, **{"ha": "center", "va": "center", "color": INK} | style)

    def arrow(start, end):
        axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": INK})

    write(0, -0.9, "Raw frames, NA, wavelength, pixel size", weight="bold")
    arrow((0, -0.75), (0, -0.3))
    for row, (name, job, colour, handed_on) in enumerate(STAGES):
        axes.fill_between((-1.5, 1.5), row - 0.3, row + 0.3, facecolor=colour, edgecolor=INK)
        write(0, row - 0.11, name, weight="bold")
        write(0, row + 0.13, job)
        arrow((0, row + 0.3), (0, row + 0.7))
        write(0.12, row + 0.5, handed_on, ha="left")
        if name in OUTPUTS:
            arrow((1.5, row), (2.1, row))
            write(2.15, row, OUTPUTS[name], ha="left", weight="bold")
    write(0, len(STAGES) - 0.12, "Image and report", weight="bold")
    for place, row, colour in PLACES:
        write(-2.4, row, place, bbox={"facecolor": colour, "edgecolor": "none", "pad": 6})
    figure.savefig(folder / "data_flow.png", dpi=105)
