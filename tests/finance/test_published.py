"""Prices from the literature; each record of the data file names its source."""

import json

import pytest
import torch

from helpers import assert_close
from studies.cases.listed import CASES, contract
from studies.files import ROOT
from torchstrat import finance as fi

F64 = torch.float64
PUBLISHED = json.loads((ROOT / "tests/data/published.json").read_text(encoding="utf-8"))


def build(kind, p):
    strike, maturity, put = p["strike"], p["maturity"], p["option_type"] == "put"
    if kind.startswith("heston"):
        keys = ("spot", "v0", "kappa", "theta", "vol_of_vol", "rho", "rate", "dividend_yield")
        model = fi.Heston(*(p[key] for key in keys))
    elif kind.startswith("basket"):
        model = fi.BlackScholes(
            p["spots"], p["volatilities"], p["rate"], p["dividend_yields"], p["correlation"]
        )
        return fi.Basket(strike, maturity, p["weights"], put), model
    else:
        model = fi.BlackScholes(p["spot"], p["volatility"], p["rate"], p["dividend_yield"])
    if kind.endswith("continuous"):
        return fi.Asian(strike, maturity, 32, put, continuous=True), model
    if "asian" in kind:
        count = p["n_fixings"] - p["includes_t0"]
        even = [maturity * i / count for i in range(1 - p["includes_t0"], count + 1)]
        return fi.Asian(strike, maturity, p.get("fixing_times", even), put), model
    option = fi.European(strike, maturity, put)
    if "barrier" in kind:
        option = fi.Barrier(option, p["barrier"], "down-out", p["n_monitoring"])
    return option, model


def by_terms(cases):
    """Records that differ only in their strikes are priced together."""
    groups = {}
    for case in cases:
        key = json.dumps([case["kind"], case["parameters"] | {"strike": None}])
        groups.setdefault(key, []).append(case)
    return list(groups.values())


@pytest.mark.parametrize("cases", by_terms(PUBLISHED), ids=lambda cases: cases[0]["id"])
def test_published_prices(cases):
    terms = cases[0]["parameters"] | {"strike": [x["parameters"]["strike"] for x in cases]}
    option, model = build(cases[0]["kind"], terms)
    truths, slack = torch.tensor([[x["price"], x["tolerance"]] for x in cases], dtype=F64).T
    if not terms.get("discounted", True):
        truths = truths * (-model.rate * option.maturity).exp()
    estimate = fi.price(option, model, max_evaluations=2**14, seed=0)
    assert_close(estimate, truths, 5e-3 * truths, slack=slack)


@pytest.mark.parametrize("name", CASES)
def test_the_papers_cases(name):
    case = CASES[name]
    estimate = fi.price(*contract(name), max_evaluations=2**15, seed=0)
    gain = 50 if case["kind"] == "heston" else 100
    most = (case["paper"]["adaptive_variance"] / gain / estimate.evaluations) ** 0.5
    if "reference" in case:
        assert_close(
            estimate, case["reference"]["price"], most, slack=4 * case["reference"]["stderr"]
        )
    else:  # the paper prints two or three decimals, and cuts them off
        printed = case["paper"]["price"]
        assert_close(estimate, printed, most, slack=0.01 if printed > 1 else 0.001)
