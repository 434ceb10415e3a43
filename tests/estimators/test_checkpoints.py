import pytest
import torch

import torchstrat as ts
from helpers import ESTIMATORS, SMOOTH, assert_close, run, same_state, smooth
from released import LEARNERS, MODULES
from studies.files import ROOT

FIXTURES = sorted((ROOT / "tests/checkpoints").glob("estimators-*.pt"))


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.stem)
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.recorded
def test_every_released_format_loads_and_goes_on(name, path):
    """A fixture holds each estimator after 3 steps of `smooth`, and its value after a fourth."""
    saved = torch.load(path, weights_only=True)[name]
    sampler = ESTIMATORS[name](dtype=torch.float64, seed=123)
    sampler.load_state_dict(saved["state"])
    assert sampler.estimate().value == saved["value"]
    step = sampler.step(smooth)
    assert step.index == 3
    assert float(step.estimate.value) == pytest.approx(float(saved["next_value"]), rel=1e-9)
    assert_close(run(sampler, smooth), SMOOTH, 0.012)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/checkpoints").glob("learners-*.pt")), ids=lambda path: path.stem
)
@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.recorded
def test_every_released_change_of_variables_goes_on_as_it_was(name, path):
    saved, (build, f) = torch.load(path, weights_only=True)[name], LEARNERS[name]
    sampler = build()
    sampler.load_state_dict(saved["state"])
    assert sampler.estimate().value == saved["value"]
    assert float(sampler.step(f).estimate) == pytest.approx(float(saved["next_value"]), rel=1e-9)


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("whole", [True, False])
def test_released_models_options_and_payoffs_load_whole(name, whole):
    saved = torch.load(ROOT / "tests/checkpoints/finance-1.pt", weights_only=True)[name]
    payoff = MODULES[name](0.9)
    for part in ["payoff"] if whole else ["option", "model"]:
        getattr(payoff, part, payoff).load_state_dict(saved[part])
    assert same_state(payoff.state_dict(), saved["payoff"])
    normals = torch.linspace(-1, 1, 3 * payoff.dim, dtype=torch.float64).view(3, -1)
    assert torch.allclose(payoff(normals), saved["values"], rtol=1e-12) and saved["values"].any()


def test_the_current_format_has_a_fixture():
    version = int(ts.MonteCarlo(1).state_dict()["format_version"])
    assert f"estimators-{version}" in [path.stem for path in FIXTURES]


@pytest.mark.parametrize(
    ("other", "name"),
    [
        (ts.AdaptiveStratified(6, strata=10), "dim"),
        (ts.AdaptiveStratified(5, strata=20), "strata"),
        (ts.AdaptiveStratified(5, strata=10, directions=2), "directions"),
        (ts.AdaptiveStratified(5, strata=10, variant="paper"), "variant"),
        (ts.MonteCarlo(5), "estimator"),
    ],
)
def test_another_shape_is_refused_by_name(other, name):
    with pytest.raises(RuntimeError, match=f"saved with {name}="):
        other.load_state_dict(ts.AdaptiveStratified(5, strata=10).state_dict())


def test_newer_or_partial_checkpoints_are_refused():
    sampler = ts.AdaptiveStratified(5)
    state = sampler.state_dict()
    with pytest.raises(RuntimeError, match="upgrade"):
        sampler.load_state_dict(state | {"format_version": torch.tensor(99)})
    del state["counts"]
    with pytest.raises(RuntimeError, match="counts"):
        sampler.load_state_dict(state)


def test_a_submodule_is_saved_with_its_parent(make):
    def parent(seed):
        return torch.nn.ModuleDict({"net": torch.nn.Linear(2, 2), "sampler": make(seed=seed)})

    first, second = parent(1), parent(2)
    run(first["sampler"], smooth)
    second.load_state_dict(first.state_dict())
    assert run(first["sampler"], smooth).value == run(second["sampler"], smooth).value
