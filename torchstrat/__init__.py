from torchstrat.estimate import AccuracyWarning, Estimate, Step
from torchstrat.estimators.adaptive_stratified import AdaptiveStratified
from torchstrat.estimators.latin_hypercube import LatinHypercube
from torchstrat.estimators.monte_carlo import MonteCarlo
from torchstrat.estimators.stratified import Stratified
from torchstrat.estimators.adaptive_sobol import AdaptiveSobol
from torchstrat.integration import integrate
