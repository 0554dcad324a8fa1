"""The tutorial's screenshots, from a real viewer. On a server, run it under xvfb-run."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

WINDOW_PX = (1366, 740)
COLOURS = 256
FOLLOWED_FRAMES = 240
# The ends of the profile's line, (y, x) in pixels of the result.
LINE = ((40, 22), (52, 66))
KYMOGRAPH_LINE = ((104, 4), (40, 70))


def draw(folder):
    """Write the tutorial's PNG files into `folder`."""
    import napari
    from qtpy.QtCore import QSettings

    from napari_speckle._cli.demo_command import demo_simulation
    from napari_speckle._plugin.demo_viewer import show_demo

    folder = Path(folder)
    with TemporaryDirectory() as scratch:  # leave the optics that the user typed alone
        QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, scratch)
        viewer = napari.Viewer(title="napari-speckle demo")
        try:
            viewer.window.resize(*WINDOW_PX)
            widget = show_demo(viewer, *demo_simulation())
            _wait()
            while widget.checked.verdict.text() and not widget.checked.verdict.level:
                _wait()
            viewer.fit_to_view()
            _save(widget.window(), folder / "tutorial-ready.png")

            _reconstruct(widget)
            _save(widget.window(), folder / "tutorial-result.png")

            widget.report.compare_button.click()
            widget.report.comparison.lines[0].add_lines(np.array(LINE))
            _save(widget.window(), folder / "tutorial-compare.png")

            widget.report.comparison.stop()
            viewer.layers.clear()
            viewer.open_sample("napari-speckle", "living_cell")
            _reconstruct(widget)
            viewer.dims.set_current_step(0, 4)
            widget.film.kymograph_button.click()
            widget.film.line.add_lines(np.array(KYMOGRAPH_LINE))
            _save(widget.window(), folder / "tutorial-film.png")

            viewer.layers.clear()
            viewer.window.remove_dock_widget(widget)
            _follow(viewer, folder / "tutorial-follow.png")
        finally:
            viewer.close()


def _follow(viewer, path):
    widget = viewer.window.add_plugin_dock_widget("napari-speckle", "Follow a recording")[1]
    widget.trial_button.click()
    while not widget.layers or len(widget.layers.frames.data) < FOLLOWED_FRAMES:
        if not widget.is_following:
            raise RuntimeError(widget.status.text())
        _wait()
    _save(widget.window(), path)
    return widget


def _reconstruct(widget):
    widget.job.run_button.click()
    while widget.job.is_running:
        _wait()
    if widget.report.layer is None:
        raise RuntimeError(widget.job.message.text())


def _wait():
    """Let the viewer work. One slow plot can outlast a timer, so there are several."""
    from qtpy.QtCore import QEventLoop, QTimer

    for _ in range(4):
        loop = QEventLoop()
        QTimer.singleShot(200, loop.quit)
        loop.exec()


def _save(window, path):
    from PIL import Image

    _wait()
    window.grab().save(str(path))
    with Image.open(path) as picture:
        small = picture.convert("RGB").quantize(
            COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        )
    small.save(path, optimize=True)


if __name__ == "__main__":
    draw(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[1] / "images")
