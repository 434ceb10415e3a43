import math
import pkgutil
import re
import runpy
import shlex
import shutil
import signal
import sys

import pytest
import torch

import torchstrat as ts
from check_device import Worker
from helpers import events, python, same_state
from studies import finance_parts
from studies.cases.device_checks import disagreement
from studies.cases.listed import CASES
from studies.files import ROOT

pytestmark = pytest.mark.usefixtures("no_figures")

SMALL = ["--draws", "2000", "--steps", "12", "--checkpoint-every", "4"]

# Dies half-way through writing its second checkpoint, after logging steps past the first.
# `train.py` in a process of its own, without the figures, which are slow to draw.
TRAIN = """
import runpy, sys, torchstrat
torchstrat.TensorBoardLogger._draw = lambda self: None
sys.path.insert(0, "scripts")
runpy.run_path("scripts/train.py", run_name="__main__")
"""
KILLED = """
import os, signal, torch
saves, save = [], torch.save
def dying(state, file):
    saves.append(state)
    if len(saves) == 2:
        file.write(b"half a checkpoint"), file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    save(state, file)
torch.save = dying
"""


@pytest.fixture
def script(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "scripts" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def saved(folder):
    return torch.load(folder / "checkpoint.pt", weights_only=True)


@pytest.mark.parametrize("case", ["barrier-60", "basket-0.5", "heston-0.04-100"])
def test_train_prints_the_price(script, tmp_path, case):
    lines = script("train.py", "--case", case, "--drift", "--logdir", tmp_path, *SMALL).splitlines()
    _, value, _, stderr, *_ = lines[0].split()
    assert abs(float(value) - CASES[case]["paper"]["price"]) < 4 * float(stderr) + 0.01 < 0.2
    assert "interval" in lines[1] and "reduction" in lines[2] and "tensorboard" in lines[3]


def test_train_takes_your_own_problem_and_resumes_it(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [*sys.path])
    (tmp_path / "my_problem.py").write_text("def squares(y):\n    return y.square()\n")
    flags = ["--draws", 2000, "--logdir", tmp_path]
    script("train.py", "--problem", "my_problem:squares", "--dim", 2, "--steps", 2, *flags)
    printed = script("train.py", "--resume", "--steps", 4, "--logdir", tmp_path)
    assert saved(tmp_path / "my_problem-squares")["done"] == 4 and printed.count(" to ") == 2
    for problem, message in (("my_problem:squares", "--dim"), ("my_problem:cubes", "MODULE:NAME")):
        with pytest.raises(SystemExit):
            script("train.py", "--problem", problem, *flags)
        assert message in capsys.readouterr().err.splitlines()[-1]


def test_train_writes_plain_lines_to_a_log(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", ["train.py", "--logdir", str(tmp_path), *SMALL])
    runpy.run_path(str(ROOT / "scripts/train.py"), run_name="__main__")
    log = capsys.readouterr().err
    assert "\r" not in log and log.splitlines()[-1].startswith("100%")


def test_the_device_check_runs(script):
    flags = "--device", "cpu", "--evaluations", 2048, "--only", "note", "--eager"
    report = script("check_device.py", *flags)
    prices = re.findall(r"^note, .*: (\S+) ± (\S+)", report, re.M)
    assert "1 of 1 checks agree" in report and "plain torch" in report and len(prices) == 2
    assert all(abs(float(x) - 93.893) < 5 * float(error) < 5 for x, error in prices)


def test_the_device_check_survives_a_failure(capsys):
    worker = Worker(100)
    assert worker.call("first", math.sqrt, -1) is None and worker.call("second", math.sqrt, 4) == 2
    worker.close()
    assert worker.failed == ["first"] and "math domain error" in capsys.readouterr().out


@pytest.mark.parametrize(("value", "stderr"), [(math.nan, 1), (1, math.inf), (1, math.nan), (2, 0)])
def test_what_is_not_finite_is_no_agreement(value, stderr):
    exact, found = ([ts.Estimate(*torch.tensor(x), 1)] for x in ([1.0, 0], [1.0 * value, stderr]))
    assert disagreement(exact, exact) == 0 and disagreement(exact, found) == math.inf


@pytest.mark.recorded
def test_a_run_killed_mid_write_resumes_to_the_same_result(script, tmp_path):
    flags = ["--logdir", tmp_path, "--case", "asian-1-65", *SMALL]
    whole = script("train.py", "--name", "whole", *flags)
    assert (
        python("-c", KILLED + TRAIN, "--name", "killed", *flags, check=False).returncode
        == -signal.SIGKILL
    )
    assert saved(tmp_path / "killed")["done"] == 4
    assert len(events(tmp_path / "killed")["estimate/value"]) == 8

    resumed = python("-c", TRAIN, "--logdir", tmp_path, "--resume").stdout
    assert resumed.splitlines()[:3] == whole.splitlines()[:3]
    assert same_state(*(saved(tmp_path / name)["sampler"] for name in ("whole", "killed")))
    killed, unbroken = events(tmp_path / "killed"), events(tmp_path / "whole")
    assert all(killed[tag] == unbroken[tag] for tag in ("estimate/value", "convergence/change"))


def test_runs_are_never_overwritten_and_names_stay_text(script, tmp_path, capsys):
    flags, name = ["--logdir", tmp_path, *SMALL], "it's $(a run); *"
    command = script("train.py", "--name", name, *flags).splitlines()[3]
    assert shlex.split(command)[-1] == str(tmp_path / name)
    for extra, message in (
        (["--name", name], "--resume"),
        (["--name", name, "--resume", "--seed", "5"], "seed=0"),
        (["--name", "../outside"], "plain folder name"),
        (["--strata", "5000"], "fewer strata"),
    ):
        with pytest.raises(SystemExit):
            script("train.py", *flags, *extra)
        assert message in capsys.readouterr().err.splitlines()[-1]
    for _ in range(2):
        script("train.py", *flags)
    assert {path.name for path in tmp_path.iterdir()} == {name, "asian-0.1-45", "asian-0.1-45_2"}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/checkpoints").glob("train-*.pt")), ids=lambda p: p.stem
)
def test_every_released_training_checkpoint_resumes(script, tmp_path, path):
    (tmp_path / "old").mkdir()
    shutil.copy(path, tmp_path / "old/checkpoint.pt")
    assert (
        script("train.py", "--logdir", tmp_path, "--resume", "--steps", 20)
        .split()[1]
        .startswith("6.05")
    )
    assert [index for index, _ in events(tmp_path / "old")["estimate/value"]] == list(range(12, 20))


def test_reproduce_fills_in_a_table_and_resumes(script, tmp_path):
    first = script("reproduce.py", "--quick", "--table", 4, "--cache", tmp_path)
    assert "| barrier-80 | yes | 1.919 (1.92) |" in (tmp_path / "quick/reproduction.md").read_text()
    stamps = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.json")}
    assert script("reproduce.py", "--quick", "--table", 4, "--cache", tmp_path) == first
    assert stamps == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.json")}


@pytest.mark.parametrize("name", finance_parts.PARTS)
def test_each_switch_of_the_ablation_names_a_part_that_exists(name):
    place, stand_in, _ = finance_parts.PARTS[name]
    assert pkgutil.resolve_name(f"torchstrat.finance.{place}") != stand_in


@pytest.mark.parametrize(("kind", "part"), [("rare", "cross-entropy"), ("ordinary", "gradients")])
def test_the_ablation_switches_a_part_off(script, kind, part):
    flags = ["--kind", kind, "--count", 2, "--jobs", 1, "--evaluations", 2**15]
    rows = [x.split(" | ") for x in script("ablation.py", *flags).splitlines()[2:]]
    ratios = {name.removeprefix("| "): float(ratio) for name, ratio, *_ in rows}
    assert ratios["nothing"] == 1 != ratios[part]
