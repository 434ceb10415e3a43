"""The list of the engines, and the choice among them."""

from torch import Tensor

from torchstrat.finance.engines.barrier_equation import BarrierEquation
from torchstrat.finance.engines.barrier_mesh import BarrierMesh
from torchstrat.finance.engines.base import Engine
from torchstrat.finance.engines.bermudan_mesh import BermudanMesh
from torchstrat.finance.engines.cash_average import CashAverage
from torchstrat.finance.engines.free_boundary import FreeBoundary
from torchstrat.finance.engines.geometric import GeometricFormula
from torchstrat.finance.engines.lookback_mesh import LookbackMesh
from torchstrat.finance.engines.own_formula import OwnFormula
from torchstrat.finance.engines.plain import PlainPaths
from torchstrat.finance.engines.preintegration import Preintegration
from torchstrat.finance.engines.reflection import ReflectionFormula
from torchstrat.finance.engines.vanilla import VanillaFormula, VanillaTransform
from torchstrat.finance.simulation.simulation import Simulation
from torchstrat.finance.simulation.terms import Terms

# The best first. The last serves anything.
ENGINES: list[type[Engine]] = [
    VanillaFormula,
    VanillaTransform,
    BarrierEquation,
    FreeBoundary,
    GeometricFormula,
    ReflectionFormula,
    BarrierMesh,
    LookbackMesh,
    BermudanMesh,
    Preintegration,
    CashAverage,
    OwnFormula,
    PlainPaths,
]


def choose_engine(
    terms: Terms, simulation: Simulation, like: Tensor
) -> tuple[Engine, dict[str, str]]:
    """Return the first engine that serves, and the reasons of those before it, by name."""
    declined: dict[str, str] = {}
    for kind in ENGINES:
        if not isinstance(answer := kind.of(terms, simulation, like), str):
            return answer, declined
        declined[kind.__name__] = answer
    raise AssertionError("plain paths never decline")
