"""`napari-speckle demo`, with and without a viewer."""

import sys

import pytest
from matplotlib.image import imread
from plugin.reconstruct_tools import solved

from napari_speckle._cli import demo_command as command
from napari_speckle._cli import main
from napari_speckle._plugin import demo_viewer as demo


@pytest.fixture(autouse=True)
def small(monkeypatch, tmp_path):
    def steps(*_):
        yield from ()
        return solved()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "SHAPE", (40, 40))
    monkeypatch.setattr(command, "reconstruction_steps", steps)


def test_the_viewer_opens_ready(viewer, paused_canvas, monkeypatch):
    monkeypatch.setattr(demo, "run_demo", lambda *parts: demo.show_demo(viewer, *parts))
    assert main(["demo"]) == 0
    (widget,) = viewer.window.dock_widgets.values()
    assert widget.job.run_button.isEnabled()
    assert widget.inputs.source.layers.current_choice == "Simulated filaments"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can lack a display")
@pytest.mark.parametrize("display", [None, "dead"])
def test_without_a_display_it_saves_a_picture(monkeypatch, tmp_path, capsys, display):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM", "XDG_SESSION_TYPE"):
        monkeypatch.delenv(name, raising=False)
    name = "napari-speckle-demo.png"
    if display:
        monkeypatch.setenv("DISPLAY", display)
        (tmp_path / name).write_text("mine")
    assert main(["demo"]) == 0
    output = tmp_path / ("napari-speckle-demo-2.png" if display else name)
    said = capsys.readouterr()
    assert str(output) in said.out and "cannot open a display" in said.err
    assert imread(output).std() > 0.1
    assert not display or (tmp_path / name).read_text() == "mine"


def test_a_missing_binding_is_named(monkeypatch, tmp_path):
    (tmp_path / "qtpy.py").write_text("raise ImportError('No Qt bindings could be found')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "pip install" in demo.viewer_obstacle()


def test_a_named_picture_is_replaced_only_on_request(tmp_path):
    (tmp_path / "a.png").write_text("mine")
    assert main(["demo", "-o", "a.png"]) == main(["demo", "-o", "a.jpg"]) == 2
    assert (tmp_path / "a.png").read_text() == "mine"
    assert main(["demo", "-o", "a.png", "--overwrite"]) == 0
    assert imread(tmp_path / "a.png").std() > 0.1
