"""Lists of options and of models, cut into the groups that are priced together."""

from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstrat.estimate import Estimate
from torchstrat.finance.engines.vanilla import has_closed_forms
from torchstrat.finance.market.dates import joined
from torchstrat.finance.market.numbers import copied
from torchstrat.finance.market.own_code import is_own_code
from torchstrat.finance.models.base import Model
from torchstrat.finance.models.process import process_of
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.structure import structure_of
from torchstrat.finance.options.vanillas import Vanillas, is_vanilla
from torchstrat.finance.plan import Plan, plans_of
from torchstrat.finance.running.sharing import (
    Shared,
    book_ends,
    can_share,
    needs_only_dates,
    outputs_of,
)
from torchstrat.finance.simulation.snapshot import Snapshot
from torchstrat.integration.settings import Settings
from torchstrat.runtime import checks
from torchstrat.runtime.devices import cast, send
from torchstrat.runtime.precision import plain_mode
from torchstrat.runtime.propagation import padded
from torchstrat.runtime.transforms import is_traced, outside_transforms

MOST_TRADES, MOST_SCENARIOS = 100_000, 10_000
_SHORT_RUN = 2**12  # evaluations, up to which fixed costs would outweigh the paths
_CROWDED = 4  # times the steps of a trade alone, past which a book's grid is simulated only once
_MOST_POOLED = 64  # trades on one set of paths; they all run until the last meets its tolerance


class Group(NamedTuple):
    """Some `trades`, by their places in the list, as one plan for each scenario."""

    trades: list[int]
    plans: list[Plan]
    sizes: list[int] | None = None  # the prices of each trade, if they only share their paths


class Book:
    """Checks every trade and every model, and then groups them, before any work is done.

    Args:
        warm: Whether a price has a warm start; None for Greeks.

    Attributes:
        training: The call is a step of a training loop, or as short as one.
    """

    def __init__(
        self, options: Any, models: Any, arguments: dict[str, Any], warm: bool | None = None
    ) -> None:
        self.many_trades, self.many_models = (isinstance(x, _LISTS) for x in (options, models))
        self.options: list[Option] = _checked("option", options, Option, MOST_TRADES)
        self.models: list[Model] = _checked("model", models, Model, MOST_SCENARIOS)
        with outside_transforms():
            self.settings = Settings(arguments, [*self.models, *self.options])
        self.training = warm is not None and (warm or self.settings.goal.evaluations <= _SHORT_RUN)
        with plain_mode(self.settings.like.device):
            self._validate()
            self.groups = self._groups()

    @contextmanager
    def naming(self, trades: list[int]) -> Iterator[None]:
        """Put the place of the first of `trades` on an error in its terms."""
        with _naming("option", trades[0] if self.many_trades else None):
            yield

    def naming_scenario(self, index: int) -> AbstractContextManager[None]:
        """Put the place of a model on an error that arises under it."""
        return _naming("model", index if self.many_models else None)

    def runs_from(self, index: int) -> int:
        """Return how many of the groups from `index` on need draws, if the time must be shared."""
        if not self.settings.goal.timed:
            return 1
        drawn = (not group.plans[0].engine.exact for group in self.groups[index:])
        return max(sum(drawn), 1)

    def assembled(self, parts: list[list[Estimate]]) -> Estimate:
        """Join the estimates of each group and scenario, each `(its outputs, ...)`, into one."""
        flat = [part for row in parts for part in row]
        fields = [
            [[getattr(x, name) for x in row] for row in parts] for name in ("value", "stderr")
        ]
        value, stderr = (self._laid_out(field) for field in fields)
        return Estimate(
            value,
            stderr,
            evaluations=max(x.evaluations for x in flat),
            converged=all(x.converged for x in flat),
            method=", ".join(dict.fromkeys(x.method for x in flat)),
            dof=min(x.dof for x in flat),
            deviations=self._deviations(parts),
        )

    def _deviations(self, parts: list[list[Estimate]]) -> Tensor | None:
        """Runs have the same seed, so any draws that they share lie in the same replicate."""
        given = [x.deviations for row in parts for x in row if x.deviations is not None]
        if not given:
            return None
        count = max(x.shape[-1] for x in given)

        def own(x: Estimate) -> Tensor:
            none = given[0].new_zeros(*x.value.shape, 0)
            return padded(none if x.deviations is None else x.deviations, count)

        return self._laid_out([list(map(own, row)) for row in parts])

    def _laid_out(self, parts: list[list[Tensor]]) -> Tensor:
        if len({x.shape[1:] for row in parts for x in row}) > 1:
            raise ValueError("the models must have the same numbers of assets and of pillars")
        rows = [torch.stack(row) if len(row) > 1 else row[0][None] for row in parts]
        whole = rows[0] if len(rows) == 1 else torch.cat(rows, 1)
        if len(rows) > 1 or self.groups[0].sizes:
            owners = [
                trade
                for group, row in zip(self.groups, rows, strict=True)
                for trade in self._owners(group, row.shape[1])
            ]
            order = torch.tensor(owners, device="cpu").argsort(stable=True)
            whole = whole.index_select(1, send(order, whole.device))
        if not self.many_trades:
            option, engine = self.options[0], self.groups[0].plans[0].engine
            merged = isinstance(engine.terms.option, Vanillas)
            whole = whole if (option.strike.shape if merged else engine.shape) else whole[:, 0]
        return whole if self.many_models else whole[0]

    def _owners(self, group: Group, outputs: int) -> list[int]:
        """Return the trade that each of a group's outputs belongs to."""
        sizes = group.sizes or self._sizes(group.trades, outputs)
        return [i for i, size in zip(group.trades, sizes, strict=True) for _ in range(size)]

    def _sizes(self, pool: list[int], outputs: int) -> list[int]:
        return [outputs] if len(pool) == 1 else [self.options[i].strike.numel() for i in pool]  # type: ignore[operator]

    def _validate(self) -> None:
        for index, model in enumerate(self.models):
            with self.naming_scenario(index):
                model.validate_terms()
        assets = {model.assets for model in self.models}
        for index, option in enumerate(self.options):
            with self.naming([index]):
                option.validate_terms()
                for count in assets:
                    option.validate_assets(count)

    def _pools(self) -> list[list[int]]:
        self._closed = any(map(is_vanilla, self.options)) and all(
            map(has_closed_forms, self.models)
        )
        pools: dict[Hashable, list[list[int]]] = {}
        for index, option in enumerate(self.options):
            vanilla = self._closed and is_vanilla(option)
            key = None if vanilla or len(self.options) == 1 else _pooling_key(option)
            alike = pools.setdefault("vanilla" if vanilla else key or index, [[]])
            if not vanilla and len(alike[-1]) == _MOST_POOLED:
                alike.append([])
            alike[-1].append(index)
        return [pool for alike in pools.values() for pool in alike]

    def _groups(self) -> list[Group]:
        """In training, the trades that need a process's plain paths share them. So do all that can,
        if their common grid is crowded with each other's dates."""
        pools = [(trades, self._merged(trades)) for trades in self._pools()]
        with torch.no_grad():
            self._ends = [book_ends([option for _, option in pools], x) for x in self.models]
        pairs = zip(self._ends, self.models, strict=True)
        dates = max(len(option.times()) for _, option in pools) if any(self._ends) else 0
        crowded = any(len(x) > _CROWDED * (y.steps + dates) for x, y in pairs if x)  # type: ignore[operator]
        if not ((self.training or crowded) and all(map(process_of, self.models))):
            return [self._group(*pool) for pool in pools]
        groups, sharing = [], []
        # Their only other engine integrates out the last step, which gains less than sharing does.
        always = crowded or all(x.steps and x.equation().is_one_dimensional() for x in self.models)  # type: ignore[operator]
        for trades, option in pools:
            able = not isinstance(option, Vanillas) and can_share(option)
            group = None if able and always else self._group(trades, option)
            if group is None or (able and all(x.engine is x.plain for x in group.plans)):
                sharing.append((trades, option, group))
            else:
                groups.append(group)
        if len(sharing) < 2:
            return groups + [group or self._group(x, option) for x, option, group in sharing]
        return [*groups, self._shared([(trades, option) for trades, option, _ in sharing])]

    def _shared(self, pools: list[tuple[list[int], Option]]) -> Group:
        sizes = []
        for trades, option in pools:
            with self.naming(trades), outside_transforms(), torch.no_grad():
                outputs = 0 if len(trades) > 1 else self._outputs(option)
            sizes += self._sizes(trades, outputs)
        trades = [index for trades, _ in pools for index in trades]
        return self._group(trades, Shared([option for _, option in pools]))._replace(sizes=sizes)

    def _outputs(self, option: Option) -> int:
        option, model, *_ = Snapshot(option, self.models[0], self.settings.like).terms
        return outputs_of(option, cast(model.spot, self.settings.like))

    def _merged(self, trades: list[int]) -> Option:
        """Return a pool of trades as one option."""
        options = [self.options[index] for index in trades]
        option = options[0]
        if self._closed and is_vanilla(option):
            option = Vanillas(options)
        elif len(options) > 1:
            strikes = joined(*(x.strike for x in options))  # type: ignore[arg-type]
            option = copied(option, lambda name, _, x: strikes if name == "strike" else x)
            puts = [x.put for x in options for _ in range(x.strike.numel())]  # type: ignore[operator]
            vars(option)["put"] = torch.tensor(puts, device="cpu")
        return option

    def _group(self, trades: list[int], option: Option) -> Group:
        with self.naming(trades), outside_transforms():
            like = self.settings.like
            snapshots = [Snapshot(option, model, like, self.training) for model in self.models]
            for snapshot, ends in zip(snapshots, self._ends, strict=True):
                if ends and needs_only_dates(option):
                    vars(snapshot.terms.model)["book_ends"] = ends
            plans = plans_of(snapshots)
            if self.many_trades:
                _ = plans[0].shape  # a fault in an own payoff shows now
        return Group(trades, plans)


_LISTS = (list, tuple, torch.nn.ModuleList)


def _checked(name: str, given: Any, kind: type, most: int) -> list[Any]:
    many = isinstance(given, _LISTS)
    items = list(given) if many else [given]
    checks.count(f"the number of {name}s", len(items), most=most)
    for index, item in enumerate(items):
        if not isinstance(item, kind):
            place = f"{name}[{index}]" if many else name
            raise TypeError(f"{place} must be a finance.{kind.__name__}, got {type(item).__name__}")
    return items


@contextmanager
def _naming(name: str, index: int | None) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if index is not None and type(error) in (ValueError, TypeError, NotImplementedError):
            error.args = (f"{name}[{index}]: {error}",)
        elif index is not None:
            error.add_note(f"This came from {name}[{index}].")
        raise


def _pooling_key(option: Option) -> Hashable | None:
    tensors = (*option.named_buffers(), *option.named_parameters())
    if is_own_code(option) or (key := structure_of(option).pooling_key()) is None:
        return None
    # A tensor that is trained is the same only as itself.
    numbers = tuple(
        (name, id(x) if is_traced(x) else tuple(x.flatten().tolist()))
        for name, x in tensors
        if name != "strike"
    )
    return type(option).__name__, key, numbers
