import os

import pytest
import torch
from hypothesis import settings

from helpers import ESTIMATORS

# Tests run two at a time, and so do the processes that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=ESTIMATORS)
def make(request):
    """Build each kind of estimator in turn."""
    return ESTIMATORS[request.param]


@pytest.fixture
def no_controls(monkeypatch):
    """Leave a process's paths, and the bias of their steps, without control variates."""
    monkeypatch.setattr("torchstrat.finance.engines.controls.LEAST_BUDGET", float("inf"))
