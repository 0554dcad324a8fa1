"""`napari-speckle check`: say within seconds whether a stack is good, and what to change."""

import argparse
import json
from dataclasses import asdict, replace

from .._base.progress_bar import with_progress
from .._io import read_stack
from .._workflows.check import check_steps
from .options import add_stack
from .reconstruct_command import add_settings, settings_from
from .terminal import with_flags


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It takes the settings of reconstruct, needs none, and exits 0 on any verdict."
    add_stack(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_settings(parser)


def run(arguments: argparse.Namespace) -> None:
    settings = settings_from(arguments)
    stack = read_stack(arguments.stack, partial=arguments.partial)
    check = with_progress(check_steps(stack, settings), "Checking")
    findings = tuple(replace(each, text=with_flags(each.text)) for each in check.findings)
    check = replace(check, findings=findings)
    if arguments.json:
        print(json.dumps({"headline": check.headline, **asdict(check)}))
        return
    print(check.headline)
    for finding in check.findings:
        level = "" if finding.topic == "scope" else finding.level
        print(f"{level:<9}{finding.topic:<15}{finding.text}")
