"""Two real processes on loopback."""

import os

import pytest
import torch

import torchstrat as ts
from helpers import ESTIMATORS, SMOOTH, assert_close, events, python, run, same_state, smooth
from studies.files import ROOT
from torchstrat.runtime.ranks import meeting_place

TORCHRUN = [
    "-m",
    "torch.distributed.run",
    "--rdzv-backend=c10d",
    "--rdzv-endpoint=127.0.0.1:0",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
]


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if torch.backends.mps.is_built() else "lo")
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "scripts"), prepend=os.pathsep)


def test_two_ranks(tmp_path):
    for name, make in ESTIMATORS.items():
        sampler = make()
        run(sampler, smooth, 2)
        torch.save(sampler.state_dict(), tmp_path / f"{name}.pt")
    python(*TORCHRUN, "tests/distributed_worker.py", tmp_path)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))

    for name, make in ESTIMATORS.items():
        ours, theirs = first[name], second[name]
        assert same_state(ours["state"], theirs["state"]) and same_state(
            ours["fresh"], theirs["fresh"]
        )
        assert not torch.equal(ours["point"], theirs["point"])
        assert ours["bytes"][0] == ours["bytes"][1] and 0 < len(ours["bytes"][0]) <= 6
        assert ours["errors"][0] == "RankError: rank 1 failed with OSError: no data"
        assert theirs["errors"][0] == "OSError: no data"
        assert "non-finite" in ours["errors"][1] and "non-finite" in theirs["errors"][1]
        alone = make()  # from one rank to two, and back
        alone.load_state_dict(ours["state"])
        assert_close(alone.estimate(), SMOOTH, 0.012)
        assert alone.step(smooth).index == 10

    assert all(map(torch.equal, first["wide"], second["wide"]))
    factors = torch.arange(1, 21)
    assert_close(ts.Estimate(*first["wide"], evaluations=0), SMOOTH * factors, 0.012 * factors)
    assert first["integrate"] == second["integrate"]
    assert all(abs(value - SMOOTH) < 5 * stderr < 0.01 for value, stderr in first["integrate"])
    assert first["unlike memory"] == second["unlike memory"] == pytest.approx(SMOOTH, abs=1e-3)
    assert first["as on a Mac"] == second["as on a Mac"] == pytest.approx(SMOOTH, abs=1e-2)
    assert "rank 0 failed with ZeroDivisionError" in second["callback"]
    assert first["vega"] == second["vega"] == pytest.approx([first["vega"][2]] * 3, rel=1e-4)
    value, stderr = first["process"]
    assert first["process"] == second["process"] and abs(value - 29.597624) < 4 * stderr < 0.1
    value, stderr = first["control"]
    assert first["control"] == second["control"] and abs(value - 5.389178) < 4 * stderr < 0.02
    assert first["derived"] == second["derived"]
    for (value, stderr), truth in zip(first["derived"], (1450, 9.233413, 3.367090, 2), strict=True):
        assert abs(value - truth) <= 4 * stderr < 0.1
    assert first["kept graph"] == second["kept graph"]
    assert first["kept graph"][0] == pytest.approx(first["kept graph"][1], rel=1e-4)
    (value, stderr, method), (alone, noise, _) = first["book"]
    assert torch.equal(value, second["book"][0][0]) and "sorted paths" in method
    assert_close(ts.Estimate(value, stderr, 0), alone, 0.01, slack=4 * noise)
    assert "lost contact" in (tmp_path / "death0.txt").read_text()


@pytest.mark.parametrize(
    ("config", "own", "expected"),
    [
        ("cpu:gloo,cuda:gloo", "cuda:1", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cpu"),
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cuda:nccl", "cpu", "cuda"),
        ("mps:gloo,cpu:gloo", "mps", "cpu"),
    ],
)
def test_ranks_meet_on_a_device_that_their_group_serves(config, own, expected):
    assert meeting_place(config, torch.device("cpu"), torch.device(own)) == torch.device(expected)
    assert meeting_place(config, torch.device(own), torch.device(own)).type != "mps"


def test_train_runs_under_torchrun_and_resumes_on_one_rank(tmp_path):
    flags = ["scripts/train.py", "--logdir", tmp_path, "--draws", 2000]
    assert python(*TORCHRUN, "--", *flags, "--steps", 10).stdout.count("Price") == 1
    (folder,) = tmp_path.iterdir()
    assert len(list(folder.glob("events.*"))) == 1
    assert python(*flags, "--resume", "--steps", 20).stdout.split()[1].startswith("6.05")
    assert [index for index, _ in events(folder)["estimate/value"]] == list(range(20))
