"""Models, options, prices and Greeks."""

from torchstrat.finance.barrier import Barrier
from torchstrat.finance.base import Model, Option
from torchstrat.finance.black_scholes import BlackScholes
from torchstrat.finance.heston import Heston
from torchstrat.finance.options import Asian, Basket, Digital, European
from torchstrat.finance.payoff import Payoff
