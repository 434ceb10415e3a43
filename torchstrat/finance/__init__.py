"""Models, options, prices and Greeks. The names in `__all__` are public."""

from torchstrat.finance.calibration.calibrate import calibrate
from torchstrat.finance.implied import implied_vol
from torchstrat.finance.market.batch import Batch
from torchstrat.finance.market.calendar import years
from torchstrat.finance.market.curve import Curve
from torchstrat.finance.market.surface import VolSurface
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.bates import Bates
from torchstrat.finance.models.black_scholes import BlackScholes
from torchstrat.finance.models.heston import Heston
from torchstrat.finance.models.local_vol import LocalVol
from torchstrat.finance.models.merton import Merton
from torchstrat.finance.models.process import Process
from torchstrat.finance.models.quanto import Quanto
from torchstrat.finance.models.rough_bergomi import RoughBergomi
from torchstrat.finance.models.stochastic_local_vol import StochasticLocalVol
from torchstrat.finance.options.american import American
from torchstrat.finance.options.asian import Asian
from torchstrat.finance.options.autocall import Autocall
from torchstrat.finance.options.barrier import Barrier
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.basket import Basket
from torchstrat.finance.options.bermudan import Bermudan
from torchstrat.finance.options.cancellable import Cancellable
from torchstrat.finance.options.cliquet import Cliquet
from torchstrat.finance.options.delayed import Delayed
from torchstrat.finance.options.digital import Digital
from torchstrat.finance.options.double_barrier import DoubleBarrier
from torchstrat.finance.options.european import European
from torchstrat.finance.options.lookback import Lookback
from torchstrat.finance.options.on_assets import OnAssets
from torchstrat.finance.options.rainbow import Rainbow
from torchstrat.finance.options.seasoned import Seasoned
from torchstrat.finance.payoff import Paths, Payoff
from torchstrat.finance.pricing import greeks, price

__all__ = [
    "American",
    "Asian",
    "Autocall",
    "Barrier",
    "Basket",
    "Batch",
    "Bates",
    "Bermudan",
    "BlackScholes",
    "Cancellable",
    "Cliquet",
    "Curve",
    "Delayed",
    "Digital",
    "DoubleBarrier",
    "European",
    "Heston",
    "LocalVol",
    "Lookback",
    "Merton",
    "Model",
    "OnAssets",
    "Option",
    "Paths",
    "Payoff",
    "Process",
    "Quanto",
    "Rainbow",
    "RoughBergomi",
    "Seasoned",
    "StochasticLocalVol",
    "VolSurface",
    "calibrate",
    "greeks",
    "implied_vol",
    "price",
    "years",
]
