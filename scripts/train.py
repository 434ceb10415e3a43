"""Train on one of the paper's cases or on your own integrand, logging to TensorBoard.

Under `torchrun`, the ranks share each step.
"""

import argparse
import itertools
import os
import pkgutil
import re
import shlex
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import torchstrat as ts
from studies.cases.listed import CASES, payoff
from studies.files import write_atomically
from torchstrat.monitoring.progress import Progress

CHECKPOINT = "checkpoint.pt"
FORMAT_VERSION = 1
SETTINGS = (
    "case",
    "problem",
    "dim",
    "drift",
    "directions",
    "strata",
    "draws",
    "step_size",
    "variant",
    "seed",
    "dtype",
)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--case", default="asian-0.1-45", choices=CASES, metavar="NAME", help=", ".join(CASES))
    add("--problem", metavar="MODULE:NAME", help="your own integrand or Payoff, in place of a case")
    add("--dim", type=int, help="of a problem that has no dim attribute")
    add("--steps", type=int, default=200, help="steps in all, resumed ones included")
    add("--draws", type=int, default=20_000, help="draws a step")
    add("--directions", type=int, default=1, help="directions to learn")
    add("--strata", type=int, help="strata a direction; None is 100, or fewer for more directions")
    add("--step-size", type=float, help="None tunes itself")
    add("--variant", default="safe", choices=("safe", "paper"), help="paper is literal, and biased")
    add("--drift", action="store_true", help="add importance sampling at the optimal drift")
    add("--seed", type=int, default=0, help="fixes every draw")
    add("--dtype", default="float32", choices=("float32", "float64"), help="of the points")
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu", help="a torch device")
    add(
        "--compile",
        action="store_true",
        help="compile the payoff: slow to start, and no faster on the CPU",
    )
    add("--logdir", type=Path, default=Path("runs"), help="holds one folder a run")
    add("--name", help="the run's folder; None is the case's or problem's name, numbered if taken")
    add("--resume", action="store_true", help="continue the named run, or else the latest")
    add("--checkpoint-every", type=int, default=20, help="steps between checkpoints")
    return parser


def integrand(args: argparse.Namespace) -> tuple[Any, int]:
    """Return f and its dim. A problem's module may be in the working directory."""
    if args.problem is None:
        f = payoff(args.case)
        return f, f.dim
    sys.path.insert(0, os.getcwd())
    try:
        f = pkgutil.resolve_name(args.problem)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"--problem {args.problem} must be MODULE:NAME: {error}") from error
    if not callable(f) or (dim := args.dim or getattr(f, "dim", None)) is None:
        raise ValueError(
            f"--problem {args.problem} must be a function of normals (draws, dim), with a dim "
            "attribute or with --dim"
        )
    return f, dim


def find_run(args: argparse.Namespace) -> tuple[Path, dict[str, Any] | None]:
    """Return the run's folder, and its checkpoint if it is to be resumed."""
    stem = args.case if args.problem is None else re.sub(r"\W", "-", args.problem)
    if args.name is not None:
        if args.name in ("", ".", "..") or Path(args.name).name != args.name:
            raise ValueError(f"--name must be a plain folder name, got {args.name!r}; see --logdir")
        folder = args.logdir / args.name
    elif args.resume and (saved := list(args.logdir.glob(f"*/{CHECKPOINT}"))):
        named = [path for path in saved if path.parent.name.startswith(stem)]
        chosen = any(word.startswith(("--case", "--problem")) for word in sys.argv)
        folder = max(named if chosen and named else saved, key=os.path.getmtime).parent
    else:
        names = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        folder = next(
            args.logdir / name for name in names if not (args.logdir / name / CHECKPOINT).exists()
        )
    if not (folder / CHECKPOINT).exists():
        if args.resume:
            print(f"No checkpoint in {folder}, so starting from step 0.", file=sys.stderr)
        return folder, None
    if not args.resume:
        raise ValueError(f"{folder} already holds a run; add --resume, or choose another --name")
    try:
        checkpoint = torch.load(folder / CHECKPOINT, map_location="cpu", weights_only=True)
        version = checkpoint["format_version"]
    except Exception as error:
        raise ValueError(
            f"{folder / CHECKPOINT} is not a checkpoint of this script: {error!r}"
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(f"{folder / CHECKPOINT} has format version {version}; upgrade torchstrat")
    return folder, checkpoint


def train(parser: argparse.ArgumentParser, group: Any, device: torch.device) -> None:
    leader = group is None or dist.get_rank() == 0
    args = parser.parse_args()
    if min(args.steps, args.checkpoint_every) < 1:
        raise ValueError("--steps and --checkpoint-every must be at least 1")
    found = [find_run(args) if leader else None]
    if group is not None:
        dist.broadcast_object_list(found)
    folder, checkpoint = found[0]
    if checkpoint is not None:
        settings = dict.fromkeys(SETTINGS) | checkpoint["settings"]  # older ones have no problem
        parser.set_defaults(**settings, steps=checkpoint["steps"])
        args = parser.parse_args()
        for name, saved in settings.items():
            if getattr(args, name) != saved:
                raise ValueError(
                    f"{folder} was run with {name}={saved}; leave that flag out to resume"
                )

    dtype = getattr(torch, args.dtype)
    f, dim = integrand(args)
    passive, model = getattr(f, "passive", 0), getattr(f, "model", None)
    drift = ts.optimal_drift(f, dim, dtype=torch.float64) if args.drift else None
    if isinstance(f, torch.nn.Module) and (args.compile or not isinstance(f, ts.finance.Payoff)):
        f = f.to(device)
    if args.compile and isinstance(model, ts.finance.Process):  # one step, and not all of them
        model.compile(dynamic=True)
    elif args.compile:
        f = torch.compile(f, dynamic=True)
    sampler = ts.AdaptiveStratified(
        dim,
        passive=passive,
        directions=args.directions,
        strata=args.strata,
        draws=args.draws,
        step_size=args.step_size,
        variant=args.variant,
        drift=drift,
        seed=args.seed,
        device=device,
        dtype=dtype,
        process_group=group,
    )
    done, reduction = 0, 1.0
    if checkpoint is not None:
        sampler.load_state_dict(checkpoint["sampler"])
        done, reduction = checkpoint["done"], checkpoint["reduction"]

    def save() -> None:
        state = {
            "format_version": FORMAT_VERSION,
            "settings": {name: getattr(args, name) for name in SETTINGS},
            "steps": args.steps,
            "done": done,
            "reduction": reduction,
            "sampler": sampler.state_dict(),
        }
        write_atomically(folder / CHECKPOINT, lambda file: torch.save(state, file))

    start = time.perf_counter()
    with ts.TensorBoardLogger(folder) as log, closing(Progress(leader)) as progress:
        while done < args.steps:
            with torch.no_grad():
                step = sampler.step(f)
            done += 1
            if not leader:
                continue
            log(step)
            progress.update(step.estimate, done / args.steps, time.perf_counter() - start)
            if done % args.checkpoint_every == 0 or done == args.steps:
                pooled = step.estimate.stderr.square() * step.estimate.evaluations
                reduction = float((step.plain_variance / pooled).nanmedian())
                log.flush()  # so that the curves never stop short of a checkpoint
                save()

    if leader:
        estimate = sampler.estimate()
        ends = zip(*(x.flatten().tolist() for x in estimate.interval()), strict=True)
        print(f"{'Estimate' if args.problem else 'Price':20}{estimate}")
        print("95% interval       ", ", ".join(f"{low:.7g} to {high:.7g}" for low, high in ends))
        print(f"Variance reduction  {reduction:,.0f} times plain Monte Carlo's, learning included")
        print(f"Watch it with       {shlex.join([tensorboard(), '--logdir', str(folder)])}")


def tensorboard() -> str:
    """Return the command beside this Python, whose environment may not be activated."""
    command = Path(sys.executable).with_name("tensorboard")
    return str(command) if command.exists() else "tensorboard"


def main() -> None:
    parser = make_parser()
    group, name, gpus = None, parser.parse_args().device, torch.cuda.device_count()
    try:
        device = torch.device(name)
        if device.type == "cuda" and "LOCAL_RANK" in os.environ:
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % max(gpus, 1))
            torch.cuda.set_device(device)
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError, AttributeError) as error:
        parser.error(f"--device {name} cannot be used: {error}")
    if "WORLD_SIZE" in os.environ:
        # NCCL refuses two ranks on one GPU.
        shared = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) > gpus
        dist.init_process_group("nccl" if device.type == "cuda" and not shared else "gloo")
        group = dist.group.WORLD
    try:
        train(parser, group, device)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted. Add --resume to continue from the last checkpoint.")
    finally:
        if group is not None:
            dist.destroy_process_group()


if __name__ == "__main__":
    main()
