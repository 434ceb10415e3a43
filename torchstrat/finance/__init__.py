"""Models, options, prices and Greeks. The names in `__all__` are public."""

from torchstrat.finance.barrier import Barrier
from torchstrat.finance.base import Model, Option
from torchstrat.finance.black_scholes import BlackScholes
from torchstrat.finance.heston import Heston
from torchstrat.finance.options import Asian, Basket, Digital, European
from torchstrat.finance.payoff import Payoff
from torchstrat.finance.pricing import price
from torchstrat.finance.sensitivities import greeks

__all__ = [
    "Asian",
    "Barrier",
    "Basket",
    "BlackScholes",
    "Digital",
    "European",
    "Heston",
    "Model",
    "Option",
    "Payoff",
    "greeks",
    "price",
]
