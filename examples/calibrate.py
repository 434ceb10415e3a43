"""Fit Heston's five parameters to 155 quotes of the Euro Stoxx 50."""

import json
from pathlib import Path

from torchstrat import finance as fi

MARKET = json.loads(Path(__file__).with_name("sx5e.json").read_text(encoding="utf-8"))
SURFACE = fi.VolSurface(MARKET["maturities"], MARKET["strikes"], MARKET["vols"])
START = fi.Heston(MARKET["spot"], v0=0.1, kappa=1, theta=0.1, xi=0.5, rho=-0.5)

if __name__ == "__main__":
    fit = fi.calibrate(START, SURFACE)
    print(fit.model)
    print(f"The mean error is {1e4 * fit.errors.abs().nanmean():.0f} basis points of vol.")
