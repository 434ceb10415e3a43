"""The whole non-CPU path, on a simulated accelerator."""

import json
import os

import pytest
import torch

from helpers import python
from studies.files import ROOT

pytestmark = pytest.mark.skipif(
    not torch.__version__.startswith("2.13."), reason="the simulated device needs torch 2.13"
)

# Ops, waits, bytes an evaluation, and the standard error.
LIMITS = {
    "price": (1_500, 30, 4_000, 4e-7),
    "greeks": (3_000, 30, 10_000, 2e-6),
    "heston": (10_000, 30, 60_000, 2e-4),
    "note": (10_000, 30, 80_000, 0.02),
    "step": (260, 2),
    "batch": (1.05,),  # the launches of 64 problems over those of 2
    "book": (4,),  # of 40 notes over those of one
    "replicates": (1.5,),  # of the deltas of 2^15 evaluations over those of 2^12
    "deltas": (2,),  # of 8 assets over those of 2
}


def test_the_short_jobs_run_and_agree_with_the_cpu(monkeypatch):
    """One process serves a device with float64 and one without, so they share the CPU's runs."""
    monkeypatch.setenv("PYTHONPATH", os.fspath(ROOT / "scripts"), prepend=os.pathsep)
    seen = json.loads(python("tests/device_worker.py").stdout)
    failures = [f"{x}, {k}: {v}" for x in ("float64", "float32") for k, v in seen[x].items()]
    assert not failures, "\n".join(failures)
    assert seen["ran"] > 20
    for name, limits in LIMITS.items():
        counts = seen["counts"][name]
        assert all(x <= y for x, y in zip(counts, limits, strict=True)), (name, counts)
