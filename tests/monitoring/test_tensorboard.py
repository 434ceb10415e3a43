import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

import torchstrat as ts
from helpers import events, smooth


def test_logs_every_estimator(make, tmp_path):
    sampler = make()
    with ts.TensorBoardLogger(tmp_path, figures_every=0) as log:
        steps = [sampler.step(smooth) for _ in range(3)]
        for step in steps:
            log(step)
    logged = events(tmp_path)
    assert logged["estimate/value"] == [(s.index, float(s.estimate.value)) for s in steps]
    assert logged["estimate/low"][-1][1] == float(steps[-1].estimate.interval()[0])
    ratio = steps[-1].plain_variance / steps[-1].variance_per_draw
    assert logged["variance/reduction"][-1][1] == pytest.approx(float(ratio))


def test_components_are_bounded_and_figures_come_now_and_then(tmp_path):
    sampler = ts.AdaptiveStratified(500, directions=2, draws=500, seed=0)
    with SummaryWriter(tmp_path) as writer:
        with ts.TensorBoardLogger(writer, figures_every=2) as log:
            for _ in range(3):
                log(sampler.step(lambda y: smooth(y)[:, None] * torch.arange(1, 10)))
        assert writer.all_writers is not None  # still open
    logged = events(tmp_path)
    assert sum(tag.startswith("direction/") for tag in logged) == 16
    assert sum(tag.startswith("estimate/value/") for tag in logged) == 4
    assert {
        "learning/angle",
        "learning/step_size",
        "variance/optimal/0",
        "custom_scalars__config__",
    } <= logged.keys()
    for name in ("directions", "allocation"):
        assert [index for index, _ in logged[f"figures/{name}"]] == [1, 2]


def test_is_a_callback_of_integrate(tmp_path):
    with ts.TensorBoardLogger(tmp_path) as log:
        estimate = ts.integrate(smooth, 5, callbacks=[log], seed=0)
    assert events(tmp_path)["estimate/value"][-1][1] == float(estimate.value)


def test_makes_no_folder_until_it_logs(tmp_path):
    ts.TensorBoardLogger(tmp_path / "unused").close()
    assert not list(tmp_path.iterdir())


def test_the_first_screen_tells_how_the_run_goes(tmp_path):
    sampler = ts.AdaptiveStratified(5, draws=500, seed=0)
    with ts.TensorBoardLogger(tmp_path) as log:
        steps = [sampler.step(lambda y: 1000 + smooth(y)) for _ in range(3)]
        for step in steps:
            log(step)
    logged = events(tmp_path)
    assert sorted(logged)[:6] == [
        *(f"at_a_glance/{name}" for name in ("1_estimate", "2_variance", "3_direction")),
        *(f"convergence/{name}" for name in ("change", "stderr", "variance_reduction")),
    ]
    change = float(steps[-1].estimate) - float(steps[0].estimate)
    assert logged["convergence/change"][-1][1] == pytest.approx(change)
    assert logged["variance/plain"][-1][1] == pytest.approx(float(steps[-1].plain_variance))
