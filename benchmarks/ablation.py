"""Score simulated scenes against deconvolution, and again with each mechanism turned off.

    python benchmarks/ablation.py              # everything
    python benchmarks/ablation.py headline     # only the lead over deconvolution
    python benchmarks/ablation.py pool "dots"  # the mechanisms whose names hold these words

It prints the tables of docs/ablation.md.
"""

import sys
from contextlib import ExitStack
from multiprocessing import Pool
from unittest import mock

import numpy as np
from mechanisms import MECHANISMS
from scenes import GROUPS


def scores(group, changes):
    """Each scene's SNR in dB with these `changes`."""
    settings = {name: value for name, value in changes.items() if "." not in name}
    with ExitStack() as patches:
        for name in changes.keys() - settings:
            patches.enter_context(mock.patch(f"napari_speckle.{name}", changes[name]))
        scenes = GROUPS[group].values()
        snr_db = [scene.snr_db(scene.reconstruction(**settings).image) for scene in scenes]
    return np.array(snr_db)


def baselines(group):
    return np.array([scene.baseline_db() for scene in GROUPS[group].values()])


def print_headline(group, snr_db, baseline_db):
    print(f"\n| Scene ({group}) | Deconvolution | Result | Lead |\n|---|---|---|---|")
    rows = zip(GROUPS[group], baseline_db, snr_db, strict=True)
    for name, baseline, own in [*rows, ("mean", baseline_db.mean(), snr_db.mean())]:
        print(f"| {name} | {baseline:.1f} | {own:.1f} | {own - baseline:+.1f} |", flush=True)


def print_gain(group, name, on, off):
    gain_db, scenes = on - off, list(GROUPS[group])
    ends = (f"{gain_db[n]:+.2f}, {scenes[n]}" for n in (gain_db.argmax(), gain_db.argmin()))
    cells = name, f"{gain_db.mean():+.2f}", *ends
    print("| " + " | ".join(cells) + " |", flush=True)


def main(words):
    for group, mechanisms in MECHANISMS.items():
        is_wanted = {name: any(word in name for word in words or [""]) for name in mechanisms}
        chosen = {name: off for name, off in mechanisms.items() if is_wanted[name]}
        shows_headline = not words or "headline" in words
        if not (chosen or shows_headline):
            continue
        for scene in GROUPS[group].values():
            _ = scene.made  # once, where the workers are forks of this process
        # A process for each run, so that no cache outlives the change that filled it.
        with Pool(maxtasksperchild=1) as pool:
            on = pool.apply_async(scores, (group, {}))
            baseline = pool.apply_async(baselines, (group,)) if shows_headline else None
            runs = {name: pool.apply_async(scores_without, (group, name)) for name in chosen}
            if baseline:
                print_headline(group, on.get(), baseline.get())
            if runs:
                print(f"\n| Mechanism ({group}) | Gain | Most | Least |\n" + "|---" * 4 + "|")
            for name, run in runs.items():
                print_gain(group, name, on.get(), run.get())


def scores_without(group, name):
    return scores(group, MECHANISMS[group][name])


if __name__ == "__main__":
    main(sys.argv[1:])
