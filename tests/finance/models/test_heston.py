import math
from dataclasses import replace

import pytest
import torch

import torchstrat as ts
from helpers import assert_close, black_scholes
from studies.oracles.heston import heston_european
from torchstrat import finance as fi

STRIKES = [80.0, 100.0, 120.0]
BROKEN = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "xi": 1.0, "rho": -0.9}
MILD = {"v0": 0.04, "kappa": 2.0, "theta": 0.05, "xi": 0.4, "rho": -0.6}


@pytest.mark.parametrize(
    ("numbers", "dtype"),
    [
        (MILD, torch.float64),
        (MILD | {"kappa": 12.0, "xi": 0.9, "rho": 0.5}, torch.float64),
        (BROKEN, torch.float64),
        (BROKEN | {"xi": 2.0}, torch.float32),
        (MILD | {"xi": 0.0}, torch.float64),
        (MILD | {"rho": -1.0}, torch.float64),
        (MILD | {"rho": 1.0}, torch.float64),
    ],
    ids=["mild", "fast", "Feller broken", "xi 2 in float32", "xi 0", "rho -1", "rho 1"],
)
@pytest.mark.usefixtures("no_controls")
def test_europeans_forwards_and_gradients(numbers, dtype):
    leaves = {
        name: torch.tensor(x, dtype=torch.float64, requires_grad=True)
        for name, x in numbers.items()
    }
    model = fi.Heston(100, **leaves, rate=0.05)
    # A barrier that is never touched keeps these calls off the transform.
    option = fi.Barrier(fi.European([0.0, *STRIKES], 1), -1, "down-out", 1)
    calls = [heston_european(strike, 1, 100, **numbers, rate=0.05) for strike in STRIKES]
    truth = torch.tensor([100.0, *calls])  # a call struck at 0 is the discounted forward
    # One run's few replicates are skewed here, so four standard errors need several runs' worth.
    runs = [fi.price(option, model, max_evaluations=2**15, dtype=dtype, seed=s) for s in range(4)]
    values, errors = (torch.stack([getattr(x, name) for x in runs]) for name in ("value", "stderr"))
    estimate = replace(runs[0], value=values.mean(0), stderr=errors.norm(dim=0) / len(runs))
    tolerance = (1e-3 * truth).clamp(min=0.01)
    assert_close(estimate, truth, tolerance, slack=tolerance * (truth < 100))

    fi.price(option, model, max_evaluations=2**12, dtype=dtype, seed=0).value.sum().backward()
    assert all(leaf.grad.isfinite() for leaf in leaves.values())
    f = fi.Payoff(fi.European(0, 1), model)
    assert (f(ts.MonteCarlo(f.dim, dtype=dtype, seed=0).sample()[0]) > 0).all()


def test_no_mean_reversion_and_no_variance():
    frozen = fi.price(
        fi.European(100, 1),
        fi.Heston(100, 0.04, 0, 0, 0, -0.5, 0.05),
        seed=0,
        max_evaluations=2**15,
    )
    assert_close(frozen, black_scholes(), 1e-3)
    still = fi.price(
        fi.European(100, 1), fi.Heston(100, 0, 1, 0, 0.5, 0, 0.05), seed=0, max_evaluations=2**12
    )
    assert_close(still, 100 - 100 * math.exp(-0.05), 1e-4)


@pytest.mark.parametrize("scheme", ["auto", "alfonsi"])
def test_the_bias_falls_with_the_square_of_the_step(scheme):
    numbers = {"v0": 0.09, "kappa": 2.0, "theta": 0.09, "xi": 0.8, "rho": -0.7}
    truth = heston_european(110, 1, 100, **numbers)
    coarse, fine = (
        fi.price(
            fi.European(110, 1),
            fi.Heston(100, **numbers, steps=steps, scheme=scheme),
            max_evaluations=2**20,
            seed=0,
        )
        for steps in (1, 3)
    )
    assert abs(coarse.value - truth) > 20 * coarse.stderr
    assert abs(fine.value - truth) < abs(coarse.value - truth) / 4 + 4 * fine.stderr


def test_alfonsis_scheme_has_coins_and_a_condition():
    f = fi.Payoff(
        fi.Asian(100, 1, 50, continuous=True), fi.Heston(100, **MILD, steps=50, scheme="alfonsi")
    )
    assert (f.dim, f.passive) == (150, 50)
    points = ts.MonteCarlo(150, draws=100, seed=0).sample()[0]
    signs = torch.cat([points[:, :100], points[:, 100:].sign()], 1)
    assert torch.equal(f(points), f(signs))
    assert not torch.equal(f(points), f(torch.cat([points[:, :100], -points[:, 100:]], 1)))
    with pytest.raises(ValueError, match="auto"):
        fi.Heston(100, **BROKEN, scheme="alfonsi")


def test_the_shortcut_for_mild_parameters_changes_nothing(monkeypatch):
    f = fi.Payoff(fi.Asian(100, 1, 4), fi.Heston(100, **MILD))
    points = ts.MonteCarlo(f.dim, draws=500, dtype=torch.float64, seed=0).sample()[0]
    quick = f(points)
    monkeypatch.setattr(fi.Heston, "is_mild", lambda self: False)
    assert torch.allclose(f(points), quick, rtol=1e-12)
