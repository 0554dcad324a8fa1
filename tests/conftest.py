"""Shared fixtures. Qt and napari are imported only by the tests that ask."""

import gc
from dataclasses import replace
from unittest.mock import patch
from uuid import uuid4

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share their scenes, and the first widget of a process takes seconds."""
    for item in items:
        is_widget = "viewer" in item.fixturenames or item.path.parent.name == "plugin"
        group = "widgets" if is_widget else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    """Spare the collector the imported libraries: napari's fixtures call it for every viewer."""
    gc.freeze()
    gc.set_threshold(50_000)  # one widget makes that many objects


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    """Keep checkpoints and notes out of the user's real cache. Few tests need it to be made."""
    folder = tmp_path_factory.getbasetemp() / f"cache-{uuid4().hex}"
    monkeypatch.setattr("napari_speckle._base.user_cache.user_cache_path", lambda *_, **__: folder)
    return folder


@pytest.fixture(autouse=True, scope="session")
def no_search_for_haze_in_kept_optics():
    """`scoring.KEPT` leaves only haze to fit. Finding none takes half of a small run."""
    from scoring import KEPT, stated_optics

    from napari_speckle._pipeline import blind_optics

    usual = blind_optics._fitted

    def fitted(source, field, activity, freedom, first):
        grain_nm = source.calibration.known.speckle_grain_nm
        if freedom.psf or grain_nm != KEPT.speckle_grain_nm:
            return (yield from usual(source, field, activity, freedom, first))
        return replace(first, is_shared=True) if first else stated_optics(source, freedom)

    with patch.object(blind_optics, "_fitted", fitted):
        yield


@pytest.fixture
def small_tuning_patch(monkeypatch):
    """For tests that look neither at the tuned weight nor at the stated resolution."""
    from napari_speckle._pipeline.calibrated_stack import PATCH_NYQUIST_PX

    monkeypatch.setitem(PATCH_NYQUIST_PX, 2, 16)


@pytest.fixture
def short_stack_fits(monkeypatch):
    """For tests of what becomes of a z-stack's image, which need not be a good one."""
    from napari_speckle._solvers.z_stack import estimator

    monkeypatch.setattr(estimator, "MOST_ROUNDS", 3)
    monkeypatch.setattr(estimator, "ROUND_EVALUATIONS", 3)
    monkeypatch.setattr(estimator, "STACK_WEIGHTS", replace(estimator.STACK_WEIGHTS, evaluations=3))


@pytest.fixture
def own_settings(tmp_path):
    """Keep what the widgets remember away from the user's real settings."""
    from qtpy.QtCore import QSettings

    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, str(tmp_path))


@pytest.fixture
def viewer(make_napari_viewer, own_settings):
    """A real viewer that knows this plugin. It needs a display: use xvfb-run on a server."""
    import napari.qt  # noqa: F401
    from npe2 import PluginManager

    gc.collect()
    gc.freeze()  # a viewer collects whenever a layer is removed
    made = make_napari_viewer(show=True)
    if "napari-speckle" not in PluginManager.instance():
        PluginManager.instance().register("napari-speckle")
    return made


@pytest.fixture
def viewer_model(qapp, own_settings):
    """Layers and sliders with no window, which is much quicker to make."""
    from napari.components import ViewerModel

    return ViewerModel()


@pytest.fixture
def open_widget(viewer):
    """Open a widget by its name in the Plugins menu."""
    return lambda name: viewer.window.add_plugin_dock_widget("napari-speckle", name)[1]


@pytest.fixture
def run_job(qtbot):
    """Press a widget's Run button, wait for the end, and return the message shown."""

    def run(widget, timeout_ms=60_000):
        assert widget.job.run_button.isEnabled(), widget.job.reason.text()
        widget.job.run_button.click()
        qtbot.waitUntil(lambda: not widget.job.is_running, timeout=timeout_ms)
        return widget.job.message.text()

    return run
