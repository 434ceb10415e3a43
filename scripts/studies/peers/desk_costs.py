"""What a quanto, a stochastic local vol and the Greeks of a five-asset Bermudan cost."""

import json
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
import torch

from studies.cases.listed import FIRST_ORDER, five_hestons
from studies.files import ROOT
from studies.peers.book_risk import example, timed
from studies.timing import Line
from torchstrat import finance as fi

_DYNAMICS = 0.06, 1.5, 0.06, 0.5, -0.6  # from v0 to rho


def note_models(seeds: int = 3) -> Iterator[Line]:
    names = example("autocall.py")
    note, local = names["note"], names["model"]
    market = local.rate, local.dividend
    heston = fi.Heston(local.spot, 0.04, 1.5, 0.04, 0.5, -0.6, *market, correlation=0.6)

    def cost(model: fi.Model) -> np.ndarray:
        runs = [timed(partial(fi.price, note, model, seed=x)) for x in range(seeds)]
        return np.mean([(x.stderr.item() ** 2, seconds) for x, seconds in runs], 0)

    plain = cost(local)
    for name, model in {
        "as a quanto": fi.Quanto(local, 0.04, 0.1, -0.3),
        "under stochastic local vol": fi.StochasticLocalVol(heston, list(local.vol)),
    }.items():
        noise, seconds = cost(model) / plain
        yield (
            f"Time × variance of a three-asset note {name} ÷ under local vol",
            f"{noise * seconds:.2g} (variance {noise:.2g} × time {seconds:.2g})",
        )


def heston_risk() -> Iterator[Line]:
    price, alone = timed(partial(fi.price, *five_hestons(), seed=0))
    _, seconds = timed(partial(fi.greeks, *five_hestons(), which=FIRST_ORDER, seed=0))
    yield (
        f"All 37 first-order Greeks of a Bermudan on five Heston assets ÷ its price, {price:.3f}",
        f"{seconds / alone:.1f} ({seconds:.0f} s ÷ {alone:.0f} s)",
    )


def leverage_fit() -> Iterator[Line]:
    """Both fits start from our local vol. Ours is judged on its own paths, and QuantLib's by its
    own finite differences."""
    data = json.loads((ROOT / "examples/sx5e.json").read_text(encoding="utf-8"))
    spot, surface = data["spot"], fi.VolSurface(data["maturities"], data["strikes"], data["vols"])
    with warnings.catch_warnings(action="ignore"):  # one quote is an arbitrage
        local = fi.LocalVol(spot, surface)
        model, ours = timed(partial(fi.StochasticLocalVol, fi.Heston(spot, *_DYNAMICS), surface))
    peer, theirs = _quantlib_fit(local)
    misses = []
    for smile in surface.quotes().by_maturity():
        maturity, strikes = float(smile.maturities[0]), smile.strikes.tolist()
        book = [fi.European(x, maturity, put=x < spot) for x in strikes]
        own = fi.price(book, model, seed=0).value
        other = own.new_tensor([peer(x, maturity, x < spot) for x in strikes])
        misses.append(fi.implied_vol(torch.stack([own, other]), book, local) - smile.vols)
    errors = (1e4 * torch.cat(misses, 1).abs()).nanmean(1).tolist()
    yield (
        "The fit of a leverage to 155 quotes ÷ QuantLib's; mean errors of {:.1f} and {:.1f} basis "
        "points".format(*errors),
        f"{ours / theirs:.2f} ({ours:.1f} s ÷ {theirs:.1f} s)",
    )


def _quantlib_fit(local: fi.LocalVol) -> tuple[Any, float]:
    """Return a pricer under its fit by particles, with its default steps, bins and paths; and the
    seconds of that fit."""
    today, days, spot = (
        ql.Settings.instance().evaluationDate,
        ql.Actual365Fixed(),
        local.spot.item(),
    )
    last = local.vol.quotes().maturities[-1].item()
    times = torch.linspace(0.05, last**0.5, 400, dtype=torch.float64).square()
    logs = local.spot.log() + torch.linspace(-3, 2, 1001, dtype=torch.float64)[:, None]
    vols = torch.stack([local.diffusion(x, logs)[:, 0, 0] for x in times], 1)
    table = ql.FixedLocalVolSurface(
        today, times.tolist(), logs.exp().flatten().tolist(), ql.Matrix(vols.tolist()), days
    )
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, days))] * 2
    heston = ql.HestonModel(
        ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(spot)), *_DYNAMICS)
    )
    generator, end = ql.MTBrownianGeneratorFactory(1), today + round(365 * last) + 1
    table.enableExtrapolation()
    leverage, seconds = timed(
        lambda: ql.HestonSLVMCModel(table, heston, generator, end).leverageFunction()
    )

    def price(strike: float, maturity: float, put: bool) -> float:
        payoff = ql.PlainVanillaPayoff(ql.Option.Put if put else ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + round(365 * maturity)))
        scheme = ql.FdmSchemeDesc.ModifiedCraigSneyd()
        option.setPricingEngine(ql.FdHestonVanillaEngine(heston, 100, 200, 40, 0, scheme, leverage))
        return option.NPV()

    return price, seconds
