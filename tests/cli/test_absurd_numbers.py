"""No number that is typed ends in a traceback, and none lingers from another stack."""

import argparse
from importlib import import_module

import pytest

from napari_speckle import Optics, Settings
from napari_speckle._cli import main, parse
from napari_speckle._cli.options import wavelengths
from napari_speckle._cli.reconstruct_command import settings_from
from napari_speckle._pipeline.request.settings_file import save_settings

ABSURD = {int: [str(10**400), str(10**20)], float: ["1e30", "nan"], wavelengths: ["1e30"]}
# Any seed will do.
HARMLESS = {("--seed", str(10**20))}


@pytest.mark.parametrize("command", ["simulate", "plan", "moments", "reconstruct"])
def test_every_absurd_number_is_refused(command, tmp_path, capsys):
    stack, output = str(tmp_path / "in.tif"), ["-o", str(tmp_path / "out.tif")]
    assert main(["simulate", "-o", stack, "--shape", "16", "16", "--frames", "4"]) == 0
    usual = {"simulate": output, "plan": ["--na", "1.4", "--emission-nm", "520"]}
    parser = argparse.ArgumentParser()
    import_module(f"napari_speckle._cli.{command}_command").configure(parser)
    for action in parser._actions:
        for text in ABSURD.get(action.type, ()):
            if (flag := action.option_strings[-1], text) not in HARMLESS:
                values = [text] * {None: 1, "+": 2}.get(action.nargs, action.nargs)
                words = [command, *usual.get(command, [stack, *output]), flag, *values]
                assert main(words) == 2, flag


def test_a_stored_laser_does_not_go_with_another_dye(tmp_path, capsys):
    path = tmp_path / "settings.json"
    save_settings(Settings(optics=Optics(emission_nm=520, excitation_nm=488)), path)
    for typed, laser_nm in (("525", 488), ("670", None)):
        words = ["check", "stack.tif", "--settings", str(path), "--emission-nm", typed]
        assert settings_from(parse(words)).optics.excitation_nm == laser_nm
        assert ("left out" in capsys.readouterr().err) == (laser_nm is None)
