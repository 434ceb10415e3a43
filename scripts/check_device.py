"""Check that a device agrees with the CPU, and time it beside the CPU and beside plain torch.

Each result is printed as it comes. The work runs in a process of its own, which is replaced after a
failure, since an error on a GPU can end its context.
"""

import argparse
import multiprocessing
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

import torch

from studies.cases.device_checks import CHECKS, gap
from studies.peers.device_timings import TRADES, timing

MOST_GAP = 6  # standard errors; among several hundred sound results, 5 is passed now and then
CHECK_EVALUATIONS, CPU_EVALUATIONS = 2**14, 2**19
LONGEST = 120  # seconds, for one result


def with_plain_errors(function: Callable[..., Any], *arguments: Any) -> Any:
    """Raise any error as text, since those of the compiler cannot be sent between processes."""
    try:
        return function(*arguments)
    except Exception:
        raise RuntimeError(traceback.format_exc()) from None


class Worker:
    """Calls functions in another process, until the `seconds` have passed."""

    def __init__(self, seconds: float) -> None:
        self.failed: list[str] = []
        self._end, self._pool = time.monotonic() + seconds, None

    def call(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the result; or say why there is none, and return None."""
        if (left := min(self._end - time.monotonic(), LONGEST)) <= 0:
            return self.fail(label, "not run, as the time is up")
        self._pool = self._pool or multiprocessing.get_context("spawn").Pool(1)
        try:
            return self._pool.apply_async(with_plain_errors, (function, *arguments)).get(left)
        except Exception as error:
            self.close()
            late = isinstance(error, multiprocessing.TimeoutError)
            return self.fail(label, f"no result in {left:.0f} s" if late else error)

    def fail(self, label: str, reason: Any) -> None:
        self.failed.append(label)
        print(f"{label}: FAILED, {reason}", flush=True)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.terminate()
        self._pool = None


def check(worker: Worker, names: list[str], device: torch.device, evaluations: int) -> None:
    for name in names:
        if (found := worker.call(name, gap, name, device, evaluations)) is None:
            continue
        if found < MOST_GAP:
            print(f"{name}: within {found:.1f} standard errors", flush=True)
        else:
            worker.fail(name, f"{found:.1f} standard errors apart")
    print(f"\n{len(names) - len(worker.failed)} of {len(names)} checks agree with the CPU.\n")


def time_trades(
    worker: Worker, names: list[str], device: torch.device, evaluations: int, compiled: bool
) -> None:
    runs = [(False, device), (True, device)]
    runs += [(False, torch.device("cpu"))] * (device.type != "cpu" and not compiled)
    for name in names:
        trade = TRADES[name]
        for plain, place in (x for x in runs if trade.loop or not (x[0] or compiled)):
            who = "plain torch" if plain else "torchstrat"
            label = f"{name}, {who}{', compiled' * compiled}, on {place}"
            count = min(evaluations, CPU_EVALUATIONS) if place.type == "cpu" else evaluations
            count = max(count // trade.share, min(count, 2**10))
            if found := worker.call(label, timing, name, plain, compiled, place, count):
                value, stderr, seconds = found
                print(
                    f"{label}: {value:.5f} ± {stderr:.1e} from {count:,} paths in {seconds:.3f} s; "
                    f"time × variance {seconds * stderr**2:.1e}",
                    flush=True,
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--device", default="cuda", help="a torch device")
    add("--evaluations", type=int, default=2**24, help="of each timed run; fewer on the CPU")
    add("--only", default="", help="only the checks and the trades whose name holds this text")
    add("--seconds", type=float, default=450, help="after which nothing more is begun")
    add("--eager", action="store_true", help="leave out the compiled runs")
    args = parser.parse_args()
    try:
        device = torch.empty(0, device=args.device).device
    except (RuntimeError, AssertionError) as error:
        parser.error(f"--device {args.device} cannot be used: {error}")
    checks, trades = ([x for x in names if args.only in x] for names in (CHECKS, TRADES))
    if not checks and not trades:
        parser.error(f"--only {args.only} names nothing; choose from {[*CHECKS, *TRADES]}")

    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{card}, torch {torch.__version__}, {torch.get_num_threads()} CPU threads\n", flush=True)
    worker = Worker(args.seconds)
    try:
        check(worker, checks, device, min(args.evaluations, CHECK_EVALUATIONS))
        print("The plain loops' errors leave out the bias of their steps.")
        for compiled in (False,) if args.eager else (False, True):
            time_trades(worker, trades, device, args.evaluations, compiled)
    finally:
        worker.close()
    if worker.failed:
        sys.exit(f"These failed: {'; '.join(worker.failed)}")


if __name__ == "__main__":
    main()
