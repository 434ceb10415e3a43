"""Expectations of functions of a high-dimensional standard normal, with error bars.

The names in `__all__`, here and in `torchstrat.finance`, are public. Everything else is private.
"""

from torchstrat import finance
from torchstrat.estimate import AccuracyWarning, Estimate, Step
from torchstrat.estimators.adaptive_sobol import AdaptiveSobol
from torchstrat.estimators.adaptive_stratified import AdaptiveStratified
from torchstrat.estimators.base import Estimator
from torchstrat.estimators.latin_hypercube import LatinHypercube
from torchstrat.estimators.monte_carlo import MonteCarlo
from torchstrat.estimators.stratified import Stratified
from torchstrat.inputs.with_inputs import with_inputs
from torchstrat.integration.integrate import integrate
from torchstrat.integration.tails import expected_shortfall, quantile
from torchstrat.learning.references import hessian_direction, optimal_drift, regression_direction
from torchstrat.monitoring.tensorboard import TensorBoardLogger

__all__ = [
    "AccuracyWarning",
    "AdaptiveSobol",
    "AdaptiveStratified",
    "Estimate",
    "Estimator",
    "LatinHypercube",
    "MonteCarlo",
    "Step",
    "Stratified",
    "TensorBoardLogger",
    "expected_shortfall",
    "finance",
    "hessian_direction",
    "integrate",
    "optimal_drift",
    "quantile",
    "regression_direction",
    "with_inputs",
]
