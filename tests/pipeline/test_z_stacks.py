"""Z-stacks that were recorded plane by plane, against their known sample."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scoring import KEPT, OPTICS, PIXEL_NM, correlation_in, scene, solve

from napari_speckle import (
    Faults,
    Microscope,
    Settings,
    SpeckleError,
    Stack,
    reconstruct,
)
from napari_speckle._base.steps import finish
from napari_speckle._optics.model import Grid
from napari_speckle._pipeline.fallback import fallback_for
from napari_speckle._pipeline.report.text import summary
from napari_speckle._pipeline.request.plan import make_plan
from napari_speckle._pipeline.run import reconstruction_steps
from napari_speckle._pipeline.stages import PLAIN
from napari_speckle._pipeline.z_stack import bleaching
from napari_speckle._solvers.field import Field
from napari_speckle._solvers.observation import Observation
from napari_speckle._solvers.priors.volume import SPARSITY, StackPrior
from napari_speckle._solvers.z_stack import estimator as stack_descent
from napari_speckle._solvers.z_stack.estimator import StackFit
from napari_speckle._solvers.z_stack.misfit import Slack, StackMisfit, gather_planes

STEP_NM = 200
UNTUNED = {"calibration": KEPT, "regularisation": 1.2}


def z_stack(refocus="replayed", size=(8, 20, 20), frames=60, **options):
    return scene(size=size, z_step_nm=STEP_NM, frames=frames, refocus=refocus, **options)


def z_stack_of(sample, **options):
    size = tuple(n // 2 for n in sample.shape)
    return scene.__wrapped__(sample, size, z_step_nm=STEP_NM, refocus="fresh", **options)


def as_file(frames, axes="TZYX", z_step_nm=STEP_NM):
    return Stack(data=frames, axes=axes, pixel_nm=PIXEL_NM, z_step_nm=z_step_nm)


def planned(stack, **options):
    return finish(make_plan(stack, Settings(optics=OPTICS, **options)))


def agreement(image, simulation, least_axial=0.0, planes=slice(None)):
    """With the truth up to twice the lateral cutoff, above a share of the axial one."""
    truth = simulation.truth.reshape(-1, 2, *image.shape[1:]).mean(axis=1)[planes]
    grid = Grid(truth.shape, (STEP_NM, PIXEL_NM / 2, PIXEL_NM / 2))
    band = (grid.lateral_frequency_per_nm() < 4 * 1.4 / 520) & (
        abs(grid.frequencies_per_nm()[0]) >= least_axial / 558
    )
    return correlation_in(band, image, truth)


def test_a_z_stack_is_one_volume_with_its_aberration_and_its_bleaching_found():
    made = z_stack(
        "fresh",
        frames=160,
        photons=300,
        microscope=Microscope(astigmatism_waves=0.07),
        faults=Faults(bleaching=0.4),
    )
    result = solve(as_file(made.frames))
    assert (result.axes, result.image.shape, result.z_step_nm) == ("ZYX", (8, 40, 40), STEP_NM)
    assert agreement(result.image, made) > 0.85 and agreement(result.image, made, 1) > 0.5
    first, *_, last = result.report["images"]
    assert (last["index"], last["joined_planes"]) == ({"Z": 7}, 8)
    assert first["plane_bleaching_fraction"] == pytest.approx(0.36, abs=0.08)
    assert first["optics"]["central_waves"]["astigmatism"] == pytest.approx(0.07, abs=0.025)
    assert first["super_resolved"] and first["axial_resolution_nm"] < 0.9 * first["axial_limit_nm"]
    assert np.unravel_index(result.psf.argmax(), result.psf.shape)[0] == 4
    assert first["optics"]["speckle"] == "kept"  # isolated points would pass for a coarse grain
    assert "Along the axis" in result.report["methods_paragraph"]


def test_light_from_beyond_the_stack_stays_out_of_it_in_a_flat_series(small_tuning_patch):
    made, planes = z_stack(), slice(2, 6)
    flat = made.frames[:, planes].swapaxes(0, 1).reshape(-1, 20, 20)
    options = {"frames_per_plane": 60, "z_step_nm": STEP_NM, **UNTUNED}
    joined, alone = (
        solve(flat, join_planes=join, method="variance", **options) for join in (True, False)
    )
    assert joined.image.shape == alone.image.shape == (4, 40, 40) and joined.axes == "ZYX"
    assert agreement(joined.image, made, planes=planes) > max(
        0.8, agreement(alone.image, made, planes=planes) + 0.05
    )


def test_deconvolution_is_three_dimensional_and_the_fit_resolves_more_depth():
    made = z_stack()
    stack = as_file(made.frames[:40])
    fitted, joined = solve(stack, regularisation=1.2), solve(stack, method="deconvolution")
    alone = solve(stack, method="deconvolution", join_planes=False)
    scores = [agreement(each.image, made) for each in (fitted, joined, alone)]
    assert min(scores[:2]) > max(0.89, scores[2] + 0.1)
    assert agreement(fitted.image, made, 1) > agreement(joined.image, made, 1) + 0.01
    assert joined.report["images"][0]["joined_planes"] == 8 and joined.image.min() >= 0
    assert "Richardson-Lucy" in joined.report["methods_paragraph"]
    entry = fitted.report["images"][0]
    assert entry["convergence"]["settled"] and "axial_stretch" not in entry["optics"]
    assert entry["prior"]["pool"]["light_fraction"] < 0.1  # these filaments lie on black


def test_two_frames_a_plane_can_be_deconvolved():
    made = z_stack(photons=1000)
    stack = as_file(made.frames.reshape(2, 30, 8, 20, 20).mean(axis=1))
    image = solve(stack, method="deconvolution", frame_axis="T").image
    assert agreement(image.reshape(8, 40, 40), made) > 0.8


@pytest.mark.parametrize(("estimator", "least"), [(PLAIN, 0.8), (fallback_for(StackFit()), 0.7)])
def test_the_fall_back_resolves_depth(estimator, least):
    made = z_stack()
    observation = misfit_of(made).observation
    sample = finish(estimator.fit(observation, estimator.preset, None)).sample
    assert agreement(sample[observation.field.inner], made) > least


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(stack_descent, "MOST_ROUNDS", 1)
    report = solve(as_file(z_stack("fresh", (4, 16, 16)).frames[..., :12, :12]), **UNTUNED).report
    assert not report["images"][0]["convergence"]["settled"]
    assert "had not settled" in " ".join(report["warnings"])
    assert "last round of 10 evaluations" in " ".join(report["warnings"])


def test_a_pool_is_flat_and_keeps_its_light_and_the_plain_prior_assumes_none(small_tuning_patch):
    sample = np.ones((32, 48, 48))  # the pool goes on above and below the stack
    sample[16:18, 12, 4:44] += 15  # a fibre
    sample[14:16, 34, 14] += 100  # a dot
    made = z_stack_of(sample, photons=400, frames=64)
    planes = slice(4, 12)
    stack, truth = as_file(made.frames[:, planes]), sample[::2][planes]
    adaptive, plain = (solve(stack, prior=prior, **UNTUNED) for prior in ("adaptive", "plain"))
    empty, beside = np.s_[1:7, 22:42, 24:42], np.s_[4, [8, 9, 15, 16], 8:40]
    pool = adaptive.image[empty].mean()
    assert adaptive.image[empty].std() < 0.06 * pool < plain.image[empty].std() / 2
    assert adaptive.image[beside].mean(axis=1).min() > 0.9 * pool  # no moat
    for structure in (np.s_[3:6, 9:16, 8:40], np.s_[2:5, 31:38, 11:18]):
        expected = (truth[structure] / truth[empty].mean() - 1).sum()
        assert (adaptive.image[structure] / pool - 1).sum() == pytest.approx(expected, rel=0.2)
    scores = [agreement(each.image, made, planes=planes) for each in (adaptive, plain)]
    assert scores[0] > scores[1] + 0.1
    named, unnamed = (each.report["images"][0]["prior"] for each in (adaptive, plain))
    assert named["pool"]["light_fraction"] > 0.9 and named["pool"]["texture_light_fraction"] < 0.2
    assert named["sparsity"] == SPARSITY and list(unnamed) == ["roughness"]
    for words in ("pool of free dye", "ℓ1"):
        assert words in adaptive.report["methods_paragraph"]
        assert words not in plain.report["methods_paragraph"]


def test_the_drawn_noise_of_the_gradient_is_that_between_two_recordings():
    flat = np.ones((8, 32, 32))
    first, second = (misfit_of(z_stack_of(flat, frames=60, seed=n)) for n in (1, 2))
    sample = np.full(first.field.shape, first.rough_sample().mean())
    between = (first(sample)[1] - second(sample)[1]) / np.sqrt(2)
    inner = first.field.inner
    assert first.chance(sample)[inner].std() == pytest.approx(between[inner].std(), rel=0.2)


def test_the_prior_has_a_true_gradient_and_leaves_an_even_pool_alone():
    field, rng = (
        misfit_of(z_stack("fresh", (4, 16, 16)), np.float64).field,
        np.random.default_rng(0),
    )
    root, direction = rng.uniform(1, 3, field.shape), rng.normal(size=field.shape)
    prior = StackPrior(field, root[None] ** 2, 4.0, 1.0, SPARSITY)
    above, below = (prior(root + step * direction)[0] for step in (1e-3, -1e-3))
    assert np.vdot(prior(root)[1], direction) == pytest.approx((above - below) / 2e-3, rel=1e-4)
    pool = np.full(field.shape, 2.0)
    assert np.abs(StackPrior(field, pool[None] ** 2, 4.0, 1.0, SPARSITY)(pool)[1]).max() < 1e-6


def test_a_capped_parameter_stays_at_zero_and_the_others_do_not_follow_it():
    misfit, rng = misfit_of(z_stack("fresh", (4, 16, 16)), np.float64), np.random.default_rng(0)
    shapes = [each.shape for each in misfit.moments(misfit.rough_sample())]
    first = tuple(rng.normal(size=shape) for shape in shapes)
    second = tuple(each + rng.normal(size=each.shape) for each in first)
    capped = Slack(misfit, [first, second], np.zeros(2), np.ones(2), capped=0)
    without = Slack(misfit, [second], np.zeros(1), np.ones(1))
    for slack in (capped, without):
        slack.take_up((-first[0], -first[1]))
    np.testing.assert_allclose(capped.step, [0, *without.step], atol=1e-9)


def test_a_volume_is_previewed_can_be_cancelled_and_is_the_same_on_a_cluster(
    tmp_path, short_stack_fits
):
    from distributed import LocalCluster

    stack = as_file(z_stack("fresh", (4, 16, 16)).frames[:24, :, :12, :12])
    chosen = Settings(optics=OPTICS, calibration=KEPT, regularisation=0.4)
    steps = reconstruction_steps(stack, chosen)
    preview = next(news.preview for news in steps if news.preview is not None)
    steps.close()
    assert preview.image.shape == (4, 24, 24) and preview.image.any(axis=(1, 2)).all()
    local = reconstruct(stack, chosen)
    assert summary(local.report)[0].startswith(("Resolution", "No gain"))
    options = {"host": "127.0.0.1", "protocol": "tcp://", "local_directory": str(tmp_path)}
    with LocalCluster(
        n_workers=1,
        processes=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **options,
    ) as cluster:
        remote = reconstruct(stack, chosen, scheduler=cluster.scheduler_address)
    np.testing.assert_array_equal(remote.image, local.image)


def test_volumes_warn_if_their_planes_share_no_speckle():
    options = {"volumes": True, "z_step_nm": STEP_NM, "method": "deconvolution"}
    apart, shared = (
        solve(z_stack(kind, (4, 16, 16)).frames, **options) for kind in ("fresh", None)
    )
    assert "share no speckle" in " ".join(apart.report["warnings"])
    assert "share no speckle" not in " ".join(shared.report["warnings"])


@pytest.mark.parametrize("axes", ["TZCYX", "ZTCYX", "CZTYX"])
def test_any_order_of_axes_joins_each_channel(axes):
    sizes = {"T": 9, "Z": 4, "C": 2, "Y": 16, "X": 16}
    plan = planned(as_file(np.random.default_rng(0).random([sizes[a] for a in axes]), axes))
    assert plan.series.axes == axes.replace("T", "")[:-2] and len(plan.indices) == 2
    place = plan.place(plan.indices[1])
    assert place[plan.series.axes.index("Z")] == slice(None) and 1 in place
    assert len(plan.members(plan.indices[1])) == 4


@pytest.mark.parametrize(
    ("z_step_nm", "options", "note"),
    [
        (None, {}, "unknown"),
        (600, {}, "too coarse"),
        (200, {"method": "kld"}, "cannot join"),
        (200, {"join_planes": False}, None),
    ],
)
def test_planes_that_cannot_be_joined_are_solved_alone_with_a_note(z_step_nm, options, note):
    frames = np.random.default_rng(0).random((9, 4, 16, 16))
    plan = planned(as_file(frames, z_step_nm=z_step_nm), frame_axis="T", **options)
    assert len(plan.indices) == 4 and plan.settings.method == "kld"
    assert [note in text for text in plan.stack.warnings] == [True] * bool(note)


def test_a_flat_series_must_hold_whole_planes():
    with pytest.raises(SpeckleError, match="no whole number of planes"):
        planned(as_file(np.random.default_rng(0).random((25, 16, 16)), "TYX"), frames_per_plane=10)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(8, 40), st.floats(0.2, 2), st.booleans())
def test_a_steady_loss_is_bleaching_and_a_peak_at_the_focus_is_not(planes, loss, is_upward):
    depth, scatter = (
        np.linspace(0, 1, planes),
        np.random.default_rng(planes).normal(1, 0.003, planes),
    )
    power = np.exp(-loss * (depth if is_upward else 1 - depth))
    np.testing.assert_allclose(bleaching(power * scatter), power / power.mean(), rtol=0.02)
    assert (bleaching(scatter / (1 + 4 * loss * (depth - 0.5) ** 2)) == 1).all()


def misfit_of(made, dtype=np.float32):
    model = planned(as_file(made.frames)).models[0]
    photons = ((made.frames.swapaxes(0, 1) - 100.0) / 2).astype(dtype)
    flat = replace(Field.around(model.each_plane, photons.shape[2:]), dtype=dtype)
    field = replace(Field.around(model, photons[:, 0].shape), dtype=dtype)

    def observed(frames):
        yield 0.0
        mean = frames.mean(axis=0)
        return Observation(flat, lambda: [frames - mean], len(frames), mean, mean.clip(0) + 2.25)

    return StackMisfit(finish(gather_planes(field, map(observed, photons), 3.0)), 1.0)


def test_the_gradient_matches_finite_differences_with_and_without_slack():
    misfit, rng = misfit_of(z_stack("fresh", (4, 16, 16)), np.float64), np.random.default_rng(0)
    sample, direction = rng.uniform(5, 40, misfit.field.shape), rng.normal(size=misfit.field.shape)
    slopes = [tuple(rng.normal(size=each.shape) for each in misfit.moments(sample))]
    for slack in (None, Slack(misfit, slopes, np.array([0.3]), np.ones(1))):
        above, below = (misfit(sample + step * direction, slack=slack)[0] for step in (1e-3, -1e-3))
        gradient = misfit(sample, slack=slack)[1]
        assert np.vdot(gradient, direction) == pytest.approx((above - below) / 2e-3, rel=1e-3)
