"""Label Heston parameter sets with prices and Greeks in one call, and train a network on both
(Huge and Savine, Differential machine learning, 2020)."""

import argparse

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from torchstrat import finance as fi

RANGES = {  # by the Greek in each number; under Heston, vega is the one in √v0
    "delta": (90, 120),
    "vega": (0.1, 0.4),
    "kappa": (0.5, 4),
    "theta": (0.02, 0.12),
    "xi": (0.2, 0.8),
    "correlation": (-0.9, 0),
}
LOW, HIGH = torch.tensor(list(RANGES.values())).T


def labelled(count: int, evaluations: int) -> list[torch.Tensor]:
    """Return inputs in the unit cube `(count, 6)`, an Asian's prices there, and their slopes."""
    inputs = torch.rand(count, len(RANGES))
    spot, vol, *others = torch.lerp(LOW, HIGH, inputs).T
    model = fi.Heston(*map(fi.Batch, (spot, vol.square(), *others)), rate=0.02, steps=8)
    greeks = fi.greeks(fi.Asian(100, 1, 4), model, which=list(RANGES), max_evaluations=evaluations)
    slopes = torch.stack([greeks[name].value for name in RANGES], 1) * (HIGH - LOW)
    return [inputs, greeks["price"].value.float(), slopes.float()]


def predicted(network: nn.Module, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    inputs = inputs.detach().requires_grad_()
    prices = 10 * network(4 * inputs - 2)[:, 0]
    return prices, torch.autograd.grad(prices.sum(), inputs, create_graph=True)[0]


def trained(
    data: list[torch.Tensor], test: list[torch.Tensor], weight: float, steps: int, folder: str
) -> float:
    """Return the root mean square error on the `test` prices, with this `weight` on the slopes."""
    hidden = [layer for size in (6, 64, 64) for layer in (nn.Linear(size, 64), nn.Softplus())]
    network = nn.Sequential(*hidden, nn.Linear(64, 1))
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps)
    with SummaryWriter(folder) as log:
        for step in range(1, steps + 1):
            rows = torch.randint(len(data[0]), (256,))
            prices, slopes = predicted(network, data[0][rows])
            loss = (prices - data[1][rows]).square().mean()
            loss = loss + weight * (slopes - data[2][rows]).square().mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
            if step % 100 == 0 or step == steps:
                error = (predicted(network, test[0])[0] - test[1]).square().mean().sqrt().item()
                log.add_scalar("loss", loss.item(), step)
                log.add_scalar("test_error", error, step)
    return error


def main(words: list[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="200 sets in place of 100,000")
    parser.add_argument("--logdir", default="runs/differential", help="for TensorBoard")
    args = parser.parse_args(words)
    count, tests, steps = (200, 30, 300) if args.small else (100_000, 1000, 10_000)
    torch.manual_seed(0)
    # Errors are independent between the sets, so a few draws each are enough to learn from.
    data, test = labelled(count, 256), labelled(tests, 2**10 if args.small else 2**13)
    errors = {
        name: trained(data, test, weight, steps, f"{args.logdir}/{name}")
        for name, weight in {"prices": 0.0, "prices and Greeks": 0.3}.items()
    }
    for name, error in errors.items():
        print(f"Trained on {name}, the network's prices are off by {error:.3f}.")
    print(f"Watch it with: tensorboard --logdir {args.logdir}")
    return errors


if __name__ == "__main__":
    main()
