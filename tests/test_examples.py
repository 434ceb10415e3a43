"""The examples, against the real packages, and the code in the manual."""

import itertools
import math
import re
import runpy

import pytest
import torch
from scipy.stats import norm

import torchstrat as ts
from helpers import assert_close, black_scholes, events
from studies.files import ROOT

pytestmark = pytest.mark.usefixtures("no_figures")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def test_the_autocall_has_a_vega_for_each_quote():
    names = example("autocall")
    names["model"].steps, options = 24, {"max_evaluations": 2**12, "seed": 0}
    greeks = ts.finance.greeks(names["note"], names["model"], which=["delta", "vega"], **options)
    assert (greeks["delta"].value > 4 * greeks["delta"].stderr).all()
    assert greeks["vega"].value.shape == (3, 3, 4) and not greeks["vega"].value[:, 0, 0].any()


def test_a_term_sheet_is_priced_under_both_models(monkeypatch):
    monkeypatch.setattr("torchstrat.finance.dupire.particles._PARTICLES", 2**13)
    risks = example("term_sheet")["main"](["--evaluations", "4096", "--greeks"])
    local, stochastic = (x["price"] for x in risks.values())
    assert_close(stochastic, local.value, 2, 1 + 4 * local.stderr)
    assert (
        100 < float(local) < 106.5
    )  # the issuer can end it at once, for the coupons that are owed


def test_a_fit_is_plotted(tmp_path):
    example("smile")["plot"](example("calibrate")["START"], tmp_path / "smile.png")
    assert (tmp_path / "smile.png").stat().st_size > 10_000


def test_a_sampler_that_learns_from_the_losses_serves_their_gradient(monkeypatch):
    names = example("deep_hedging")
    monkeypatch.setattr("time.process_time", itertools.count().__next__)  # the variances alone
    torch.manual_seed(0)
    plain, sobol = names["costs"](names["hedger"], names["sampler"]).values()
    assert plain < 0.2 and sobol < 1.2


def test_greeks_help_a_network_to_learn_prices(tmp_path):
    errors = example("differential_learning")["main"](["--small", "--logdir", str(tmp_path)])
    assert errors["prices and Greeks"] < min(errors["prices"], 0.6)
    assert len(events(tmp_path / "prices")["test_error"]) == 3


def test_a_book_prints_its_risk_and_draws_a_ladder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["book.py", "--notes", "1", "--evaluations", "8192"])
    runpy.run_path(str(ROOT / "examples/book.py"), run_name="__main__")
    assert capsys.readouterr().out.count("±") == 1 + 5 * 3
    assert (tmp_path / "ladder.png").stat().st_size > 10_000


def test_the_first_releases_readme_still_runs(tmp_path, monkeypatch, capsys):
    run_blocks(
        [(ROOT / "tests/checkpoints/readme-1.txt").read_text()], tmp_path, monkeypatch, capsys
    )


def test_torchsde():
    decay = (1 - 1 / 16) ** 2  # the second moment of Euler's scheme, step by step
    truth = decay**16 + 0.25 / 16 * (1 - decay**16) / (1 - decay)
    assert_close(example("sde")["estimate"], truth, 1e-5)


def test_sabr():
    """With no vol of vol and β = 1, it is Black's model."""
    names = example("sabr")
    model = names["Sabr"](100, vol=0.2, beta=1.0, nu=0.0, rho=0.0)
    found = names["fi"].price(names["fi"].European(100, 1), model, max_evaluations=2**15, seed=0)
    assert_close(found, black_scholes(rate=0), 0.03)
    assert (names["prices"].value.diff() < 0).all()


def test_pfhedge():
    pytest.importorskip("pfhedge", reason="pip install --no-deps pfhedge")
    assert_close(example("hedging")["estimate"], black_scholes(1, 1, rate=0), 1e-6)


def test_torch_distributions():
    names = example("distributions")
    inputs = names["inputs"]
    covariance = inputs @ names["prior"].covariance_matrix @ inputs.T + 0.25 * torch.eye(12)
    truth = torch.distributions.MultivariateNormal(inputs.new_zeros(12), covariance).log_prob(
        names["observed"]
    )
    assert_close(names["estimate"], truth, 1e-4, 1e-12)


def test_an_estimator_as_a_submodule():
    hedge = example("submodule")["hedge"]
    covariance = math.exp(0.04) * norm.cdf(0.3) - 2 * norm.cdf(0.1) + norm.cdf(-0.1)
    assert hedge.shares.item() == pytest.approx(covariance / math.expm1(0.04), abs=0.005)
    assert "sampler.format_version" in hedge.state_dict()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch, capsys):
    run_blocks(code_of(page), tmp_path, monkeypatch, capsys)


def run_blocks(blocks, tmp_path, monkeypatch, capsys):
    """A page's blocks run in order. A comment after a `print` must start its output."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)  # seeds the blocks that give no seed
    names = {}
    for block in blocks:
        exec(compile(block, "the manual", "exec"), names)
        printed = capsys.readouterr().out.splitlines()
        for promised in re.findall(r"^print\(.*\)  # (\S+?)…", block, re.M):
            assert any(line.startswith(promised) for line in printed), (promised, printed)


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in (ts, ts.finance):
        for name in module.__all__:
            assert re.search(rf"\b{name}\b", text) and getattr(module, name).__doc__
