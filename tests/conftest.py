import os

import pytest
import torch
from hypothesis import settings

from helpers import ESTIMATORS, collect_less
from torchstrat.sampling.normals import Stream

# Tests run two at a time, and so do the processes that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, help="run every test on other draws")


def pytest_configure(config):
    config.addinivalue_line("markers", "recorded: it holds only on the draws of its own seed")
    if shift := config.getoption("--shift-seeds"):
        start = Stream.__init__
        Stream.__init__ = lambda self, seed, *rest: start(self, seed + shift * 2**70, *rest)


def pytest_runtest_setup(item):
    if item.config.getoption("--shift-seeds") and item.get_closest_marker("recorded"):
        pytest.skip("it needs the draws of its own seed")


def pytest_collection_modifyitems(items):
    """The longest test starts first, so that the other worker is not left idle at the end."""
    items.sort(key=lambda item: item.path.name != "test_simulated_device.py")
    collect_less()


@pytest.fixture(params=ESTIMATORS)
def make(request):
    """Build each kind of estimator in turn."""
    return ESTIMATORS[request.param]


@pytest.fixture
def no_controls(monkeypatch):
    """Leave a process's paths, and the bias of their steps, without control variates."""
    monkeypatch.setattr("torchstrat.finance.controls.choice.LEAST_BUDGET", float("inf"))


@pytest.fixture
def no_figures(monkeypatch):
    """Log scalars alone. The figures are slow to draw, and have tests of their own."""
    monkeypatch.setattr("torchstrat.TensorBoardLogger._draw", lambda self: None)
