"""Running sums of frames and of their filtered fluctuations, in memory that does not grow."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import fft

from ..._solvers.field import Field, outer_product, passed_columns
from ..._solvers.variance.filtered_frames import PreFilter

# A run takes this share of the frames that are held, so a window moves on in such steps.
RUNS = 8
MOST_RUNS, SHORTEST_RUN_FRAMES = 12, 4
# A few iterations of deconvolution bring back nothing that is weaker.
LEAST_PASSED = 0.003


class Interpolator:
    """Takes one camera image through a `PreFilter`, onto the field's grid.

    A point then has the profile g. `sigma_nyquist_px` is that of a Gaussian with g's curvature at
    the peak, and `reach` the frequency, over the cutoff, up to which g² passes `LEAST_PASSED`.
    """

    def __init__(self, field: Field, prefilter: PreFilter) -> None:
        self._field, columns = field, passed_columns(prefilter.interpolator)
        response = prefilter.interpolator[:, :columns].astype(np.complex64)
        self._response = response.reshape(field.factors[0], -1, columns)
        passed, radius = np.abs(prefilter.wiener * field.transfer), field.frequency_over_cutoff
        self.sigma_nyquist_px = float(2 / np.average(radius**2, weights=passed)) ** 0.5 / np.pi
        squared = np.abs(fft.rfft2(fft.irfft2(field.as_filter(passed), field.shape) ** 2))
        self.reach = float(field.as_filter(radius)[squared > LEAST_PASSED * squared[0, 0]].max())
        # The mirror images fade before they wrap round to the opposite edge.
        layout = zip(field.camera_shape, np.array(field.margins_px), strict=True)
        ramps = (np.pad(np.ones(n + sum(m // 2)), m - m // 2, "linear_ramp") for n, m in layout)
        self._taper = outer_product(ramps).astype(np.float32)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        height, width = self._field.shape
        rows = fft.fft(self._field.mirrored(image) * self._taper)
        spectrum = fft.fft(rows.take(range(self._response.shape[-1]), 1, mode="wrap"), axis=0)
        fine = (spectrum * self._response).reshape(height, -1)
        return fft.irfft(fft.ifft(fine, axis=0, overwrite_x=True), width)


@dataclass(frozen=True, eq=False)
class Run:
    """Sums over consecutive frames. Adding two gives a new one, so a thread may keep either."""

    count: int
    light: np.ndarray  # Σ z, on the camera's grid
    seen: np.ndarray | np.float32  # in how many of the frames each pixel was within the field
    squares: np.ndarray  # Σ (w ⊗ δz)², on the fine grid

    def __add__(self, other: "Run") -> "Run":
        sums = self.light + other.light, self.seen + other.seen, self.squares + other.squares
        return Run(self.count + other.count, *sums)

    @property
    def mean(self) -> np.ndarray:
        """The mean frame."""
        return self.light / np.maximum(self.seen, 1)


@dataclass(frozen=True)
class Runs:
    """The frames that are held, oldest first, in at most `MOST_RUNS` runs."""

    runs: tuple[Run, ...] = ()

    @property
    def count(self) -> int:
        """Of the frames."""
        return sum(run.count for run in self.runs)

    def with_frame(self, frame: Run, window_frames: int | None) -> "Runs":
        """With one frame more, and without the oldest runs if the window is full."""
        runs = list(self.runs)
        if runs and runs[-1].count < max(SHORTEST_RUN_FRAMES, self.count // RUNS):
            frame = runs.pop() + frame
        if len(runs) >= MOST_RUNS:
            at = min(range(len(runs) - 1), key=lambda n: runs[n].count + runs[n + 1].count)
            runs[at : at + 2] = [runs[at] + runs[at + 1]]
        return Runs((*runs, frame)).within(window_frames)

    def within(self, window_frames: int | None) -> "Runs":
        """The latest runs that fit in a window, and at least one."""
        if window_frames is None or self.count <= window_frames or len(self.runs) == 1:
            return self
        return replace(self, runs=self.runs[1:]).within(window_frames)

    def halves(self) -> list[Run]:
        """Two sums of about as many frames. Whole runs keep a slow diffuser's patterns apart."""
        halves: list[list[Run]] = [[], []]
        for run in sorted(self.runs, key=lambda run: -run.count):
            min(halves, key=lambda half: sum(each.count for each in half)).append(run)
        return [reduce(Run.__add__, half) for half in halves if half]
