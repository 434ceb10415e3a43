"""Terms and gradients that the tests of derivatives share."""

import torch

from studies.cases.random_markets import OwnModel
from torchstrat import finance as fi

BS, Curve = fi.BlackScholes, fi.Curve
CALL, SMALL = fi.European(100, 1), {"max_evaluations": 2**14, "seed": 0}


def leaf(number):
    return torch.tensor(number, dtype=torch.float64, requires_grad=True)


def gradient(option, model, number, **options):
    return torch.autograd.grad(fi.price(option, model, **SMALL | options).value, number)[0].item()


def own_model(spot=100.0):
    return OwnModel(spot, *torch.tensor([0.2, 0.05, 0.0], dtype=torch.float64))
