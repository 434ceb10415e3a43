import torch
from pilots import F64, evaluator_of

from torchstrat.learning.importance.heavy_tails import with_tails
from torchstrat.sampling.transport import LIGHT, Transport


def test_axes_that_cross_a_narrow_ridge_are_turned_along_it():
    across = torch.tensor([0.6, 0.8], dtype=F64)
    ones = torch.ones(1, 2, dtype=F64)
    start = Transport(ones[0, :1], 0 * ones, torch.eye(2, dtype=F64)[None], ones, LIGHT * ones[0])
    found = with_tails(evaluator_of(lambda y: -10 * (y @ across).abs(), 2), start)
    narrow, wide = found.scales[0].argsort()
    assert (found.axes[0, :, narrow] @ across).abs() > 0.999
    assert found.scales[0, narrow] < found.scales[0, wide] / 4
