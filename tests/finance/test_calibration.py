"""Fitting a model to quotes."""

import runpy

import pytest
import torch

import torchstrat as ts
from helpers import events
from studies.cases.processes import SteinStein
from studies.files import ROOT
from studies.oracles.heston import calibrated
from torchstrat import finance as fi

MATURITIES, STRIKES = [0.5, 1], [85, 100, 115]
CALLS = [fi.European(STRIKES, x) for x in MATURITIES]


def quotes_of(model):
    vols = fi.implied_vol(fi.price(CALLS, model), CALLS, model)
    return fi.VolSurface(MATURITIES, STRIKES, vols.view(2, 3))


@pytest.mark.usefixtures("no_figures")
def test_heston_fits_real_quotes_as_quantlib_does(tmp_path):
    names = runpy.run_path(str(ROOT / "examples/calibrate.py"))
    surface, start = names["SURFACE"], names["START"]
    with ts.TensorBoardLogger(tmp_path) as log:
        fit = fi.calibrate(start, surface, callbacks=[log])
    quotes = torch.stack(surface.quotes()[:3], 1).tolist()
    theirs = calibrated(quotes, start.spot.item(), [0.1, 1, 0.1, 0.5, -0.5], 64)
    assert [x.item() for x in fit.model.variance_dynamics()] == pytest.approx(theirs, rel=0.01)
    assert fit.converged and start.v0 == 0.1
    assert torch.equal(fit.errors.isnan(), surface.vols.isnan())
    logged = [value for _, value in events(tmp_path)["estimate/value"]]
    assert logged[0] > 0.05 and logged[-1] == pytest.approx(fit.errors.square().nanmean().sqrt())


def test_only_the_named_numbers_move_and_they_stay_in_range():
    start = fi.Heston(100, torch.nn.Parameter(torch.tensor(0.05)), 2, 0.04, 0.1, -0.3, 0.03)
    surface = quotes_of(fi.Heston(100, 0.04, 2, 0.04, 0.8, -0.8, 0.03))
    fit = fi.calibrate(start, surface, which=["v0", "correlation"])
    assert -1 <= fit.model.rho < -0.999 and fit.model.xi == 0.1 and fit.converged
    assert isinstance(fit.model.v0, torch.nn.Parameter) and fit.model.v0 != start.v0
    assert fit.model.spot.data_ptr() != start.spot.data_ptr()


@pytest.mark.parametrize(
    ("true", "start"),
    [
        (fi.Merton(100, 0.15, 1, -0.1, 0.1, 0.02), fi.Merton(100, 0.2, 1, -0.1, 0.15, 0.02)),
        (
            fi.BlackScholes(100, fi.Curve([0.5, 1], [0.3, 0.22])),
            fi.BlackScholes(100, fi.Curve([0.5, 1], [0.1, 0.5])),
        ),
        (
            fi.Bates(100, 0.04, 2, 0.04, 0.4, -0.6, 0.5, -0.1, 0.1),
            fi.Bates(100, 0.1, 1, 0.1, 0.5, 0, 0.1, 0, 0.2),
        ),
    ],
)
def test_models_with_formulas_meet_their_own_quotes(true, start):
    fit = fi.calibrate(start, quotes_of(true))
    assert fit.converged and fit.errors.abs().max() < 1e-5


def test_an_own_process_is_fitted_on_paths():
    # Its squared vol is Heston's variance.
    surface = quotes_of(fi.Heston(100, 0.04, 2, 0.02, 0.4, -0.5, 0.03))
    start = SteinStein(100, 0.03, 2, vol=0.3, kappa=1, xi=0.2, rho=0.0)
    fit = fi.calibrate(start, surface, which=["vol", "rho"], max_evaluations=2**12, seed=0)
    assert fit.converged and fit.errors.abs().max() < 1e-3
    assert [fit.model.vol.item(), fit.model.rho.item()] == pytest.approx([0.2, -0.5], rel=0.03)


class Table(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(5))

    def forward(self, time, prices):
        return (self.weights.mean() - 1).exp() + 0 * prices


def test_more_numbers_than_quotes_go_by_autograd():
    start, surface = fi.LocalVol(100, Table(), steps=2), fi.VolSurface([1], [100], [[0.2]])
    fit = fi.calibrate(start, surface, max_evaluations=2**12, seed=0)
    assert fit.converged and fit.model.vol.weights.mean().exp().item() == pytest.approx(
        0.5437, 1e-2
    )


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("torchstrat.finance.calibration.calibrate._MOST_TRIALS", 2)
    surface = quotes_of(fi.Heston(100, 0.04, 2, 0.04, 0.8, -0.8))
    with pytest.warns(ts.AccuracyWarning, match="did not converge"):
        assert not fi.calibrate(fi.Heston(100, 0.2, 1, 0.2, 0.3, 0), surface).converged


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (fi.BlackScholes(100, 0.2), {"which": ["xi"]}, "which must hold names among"),
        (fi.BlackScholes([100, 100], 0.2), {}, "one asset"),
        (fi.LocalVol(100, lambda *_: 0.2), {}, "no numbers to fit"),
        (fi.BlackScholes(100, 0.2), {"draws": 3}, "unexpected argument"),
    ],
)
def test_bad_arguments_are_named(model, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fi.calibrate(model, fi.VolSurface([1], [100], [[0.2]]), **arguments)
