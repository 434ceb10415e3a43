"""Cutting a book into the groups of trades that are priced together."""

import math
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import cache
from typing import NamedTuple

import torch

from torchstrat.finance.controls.choice import with_controls
from torchstrat.finance.engines.vanilla import has_closed_forms
from torchstrat.finance.market.dates import joined, select
from torchstrat.finance.market.grids import Nodes, shared_ends
from torchstrat.finance.market.numbers import replaced
from torchstrat.finance.market.own_code import is_own_code, runs_own_code
from torchstrat.finance.models.base import GriddedModel, Model
from torchstrat.finance.models.law import law_of
from torchstrat.finance.models.process import has_short_rate, process_of
from torchstrat.finance.options.base import Option
from torchstrat.finance.options.on_assets import Assets, OnAssets, without_assets
from torchstrat.finance.options.shared import Shared, is_note, outputs_of
from torchstrat.finance.options.structure import structure_of
from torchstrat.finance.options.vanillas import Vanillas, is_vanilla
from torchstrat.finance.plan import Plan, plans_of
from torchstrat.finance.simulation.snapshot import Snapshot
from torchstrat.integration.settings import Settings
from torchstrat.runtime.devices import cast
from torchstrat.runtime.transforms import is_traced, outside_transforms

_MOST_POOLED = 64  # trades with other strikes on one engine; all run until the last is precise
_CROWDED = 4  # times the steps of a trade alone, past which a book's grid is simulated only once
_MOST_SHARED = 2**12  # dates × assets, past which a set of paths takes on no further dates

Naming = Callable[[list[int]], AbstractContextManager[None]]


class Group(NamedTuple):
    """Some trades as one plan for each scenario.

    Attributes:
        trades: Their places in the book.
        owners: The trade that each price belongs to.
        has_axis: If it is a single trade, its prices have an axis.
        assets: Those that each price depends on, if they are fewer than the plan's.
    """

    trades: list[int]
    plans: list[Plan]
    owners: list[int]
    has_axis: bool
    assets: list[Assets] | None = None


class _Pool(NamedTuple):
    """Some `trades` that differ only in strike and side, as one `option` on these `assets`."""

    trades: list[int]
    option: Option
    assets: Assets | None


class Grouping:
    """Trades first form pools. Pools that have no better engine than plain paths share those.

    Args:
        naming: Puts the first of some trades' places on an error.
    """

    def __init__(
        self, options: list[Option], models: list[Model], settings: Settings, naming: Naming
    ) -> None:
        self._models, self._settings, self._naming = models, settings, naming
        self._trades = list(map(without_assets, options))
        self._closed = cache(self._has_closed_forms)

    def groups(self, hurried: bool, greeks: bool) -> list[Group]:
        """Return them, for a call that is `hurried` as in `Snapshot`, or that wants `greeks`."""
        pools, self._hurried = self._pools(), hurried
        dated = [x.option for x in pools if _needs_only_dates(x.option)]
        self._ends = [_book_ends(dated, model) for model in self._models]
        able = [_can_share(x.option) for x in pools]
        if sum(able) < 2 or not self._paths_can_be_shared():
            return [self._alone(pool) for pool in pools]
        groups, sharing, verdicts = [], [], dict[Hashable, bool]()
        # On the fixed steps of a user's equation, no engine would gain a short run its planning.
        own = hurried and all(self._ends) and all(map(runs_own_code, self._models))
        crowded = own or self._is_crowded(dated)
        for pool, can in zip(pools, able, strict=True):
            # Planning can cost more than a share of the paths, so one trade speaks for its kind.
            kind, group = self._kind(pool), None
            if can and not crowded and kind not in verdicts:
                group = self._alone(pool)
                verdicts[kind] = self._has_better_engine(group, greeks)
            if can and (crowded or not verdicts[kind]):
                sharing.append(pool)
            else:
                groups.append(group or self._alone(pool))
        packs = [sharing] if any(self._ends) else self._packed(sharing)
        return groups + [self._shared(x) if x[1:] else self._alone(x[0]) for x in packs if x]

    def _pools(self) -> list[_Pool]:
        by_key: dict[Hashable, list[list[int]]] = {}
        for index, (option, assets) in enumerate(self._trades):
            vanilla = is_vanilla(option) and self._closed(assets)
            key = "vanilla" if vanilla else len(self._trades) > 1 and _pooling_key(option)
            alike = by_key.setdefault((key or index, assets), [[]])
            if not vanilla and len(alike[-1]) == _MOST_POOLED:
                alike.append([])
            alike[-1].append(index)
        return [self._pool(trades) for alike in by_key.values() for trades in alike]

    def _pool(self, trades: list[int]) -> _Pool:
        (option, assets), options = self._trades[trades[0]], [self._trades[x][0] for x in trades]
        if is_vanilla(option) and self._closed(assets):
            option = Vanillas(options)
        elif len(options) > 1:
            averages = [x for option in options if (x := structure_of(option).average_terms())]
            puts = torch.tensor([x.put for x in averages for _ in x.strike.flatten()], device="cpu")
            option = replaced(option, strike=joined(*(x.strike for x in averages)), put=puts)
        return _Pool(trades, option, assets)

    def _has_closed_forms(self, assets: Assets | None) -> bool:
        with outside_transforms(), torch.no_grad():
            whole = assets is None or all(x.assets == 1 for x in self._models)
            parts = (
                x if whole or not assets else law_of(x).on_assets(assets) for x in self._models
            )
            return all(isinstance(x, Model) and has_closed_forms(x) for x in parts)

    def _paths_can_be_shared(self) -> bool:
        """A user's `forward` may step from date to date, and so change with the book. Exact paths
        are so cheap that under a tolerance it pays more to stop each trade on its own."""
        if len({model.assets for model in self._models}) > 1:
            return False
        cheap = not all(map(process_of, self._models))
        gridded = all(isinstance(law_of(model), GriddedModel) for model in self._models)
        return gridded and not (cheap and self._settings.goal.has_tolerance)

    def _is_crowded(self, options: list[Option]) -> bool:
        dates = max(len(x.times()) for x in options) if any(self._ends) else 0
        steps = (getattr(model, "steps", 0) for model in self._models)
        pairs = zip(self._ends, steps, strict=True)
        return any(len(ends) > _CROWDED * (count + dates) for ends, count in pairs if ends)

    def _kind(self, pool: _Pool) -> Hashable:
        return *map(type, pool.option.modules()), len(self._assets_of(pool)) == 1

    def _has_better_engine(self, group: Group, greeks: bool) -> bool:
        """Under a process, sorted paths gain less than sharing does. So does integrating out the
        last of some fixed steps, unless it serves Greeks."""
        plan = group.plans[0]
        if plan.engine is not plan.plain:
            last_step = plan.simulation.one_dimensional and not plan.engine.exact
            return greeks or not last_step
        if plan.engine.chain and not plan.simulation.stepped:
            return True
        with self._naming(group.trades), outside_transforms():
            return with_controls(group.plans, self._settings, greeks)[0][0].control is not None

    def _packed(self, pools: list[_Pool]) -> list[list[_Pool]]:
        """Start a further set of paths wherever new dates would make one too long."""
        packs, dates = list[list[_Pool]]([[]]), set[float]()
        most = _MOST_SHARED // self._models[0].assets
        for pool in pools:
            own = {round(x, 6) for x in pool.option.times().tolist()}
            if len(dates | own) > max(most, len(dates), len(own)):
                packs.append([])
                dates.clear()
            packs[-1].append(pool)
            dates |= own
        return packs

    def _alone(self, pool: _Pool) -> Group:
        plans, owners = self._planned(*pool), self._owners(pool)
        with self._naming(pool.trades), outside_transforms():
            shape = plans[0].shape  # a fault in an own payoff shows now
        if owners is None:
            return Group(pool.trades, plans, pool.trades * math.prod(shape), bool(shape))
        return Group(pool.trades, plans, owners, bool(self._trades[pool.trades[0]][0].strike.shape))

    def _shared(self, pools: list[_Pool]) -> Group:
        pools = sorted(pools, key=lambda x: (not is_note(x.option), len(x.option.times())))
        used = tuple(sorted({asset for pool in pools for asset in self._assets_of(pool)}))
        owners, assets, members = list[int](), list[Assets](), []
        for pool in pools:
            own = self._owners(pool) or pool.trades * self._outputs(pool)
            owners, assets = owners + own, assets + [self._assets_of(pool)] * len(own)
            members.append((pool.option, tuple(map(used.index, self._assets_of(pool)))))
        trades = [index for pool in pools for index in pool.trades]
        plans = self._planned(trades, Shared(members), used)
        return Group(trades, plans, owners, True, assets)

    def _planned(self, trades: list[int], option: Option, assets: Assets | None) -> list[Plan]:
        ends = self._ends if _needs_only_dates(option) else None
        option = option if assets is None else OnAssets(option, assets)
        with self._naming(trades), outside_transforms():
            snapshots = [
                Snapshot(option, model, self._settings.like, self._hurried, ends[i] if ends else ())
                for i, model in enumerate(self._models)
            ]
            return plans_of(snapshots)

    def _owners(self, pool: _Pool) -> list[int] | None:
        """Return the trade of each of a pool's strikes, if it has merged any."""
        if len(pool.trades) == 1 and not isinstance(pool.option, Vanillas):
            return None
        return [x for x in pool.trades for _ in range(self._trades[x][0].strike.numel())]  # type: ignore[operator]

    def _outputs(self, pool: _Pool) -> int:
        if is_note(pool.option):
            return 1
        like, model = self._settings.like, self._models[0]
        with self._naming(pool.trades), outside_transforms(), torch.no_grad():
            option, model, *_ = Snapshot(pool.option, model, like).terms
            spot = cast(model.spot, like).expand(model.assets)
            return outputs_of(option, select(spot, 0, list(self._assets_of(pool))))

    def _assets_of(self, pool: _Pool) -> Assets:
        return pool.assets or tuple(range(self._models[0].assets))


def _needs_only_dates(option: Option) -> bool:
    """Say whether `option` needs paths, and only their prices on its own dates."""
    structure = structure_of(option)
    special = structure.early_exercise() or structure.monitors_continuously()
    return not (special or structure.on_nodes(Nodes(())) or isinstance(option, Vanillas))


def _can_share(option: Option) -> bool:
    """Say whether it also needs no derivative in those dates."""
    fixed = not is_traced(joined(option.times(), option.maturity))
    return _needs_only_dates(option) and fixed and len(option.times()) > 0


@torch.no_grad()
def _book_ends(options: list[Option], model: Model) -> list[float]:
    """Return the ends of the steps that `options` share, if the `model` has fixed ones."""
    if (process := process_of(model)) is None or not process.steps or len(options) < 2:
        return []
    trades = [joined(x.times(), x.maturity).tolist() for x in options]
    discounted = has_short_rate(model)  # the paths then go on to the maturity
    return shared_ends(
        [x + x[-1:] * discounted for x in trades], process.steps, process.all_knots()
    )


def _pooling_key(option: Option) -> Hashable | None:
    if is_own_code(option) or (key := structure_of(option).pooling_key()) is None:
        return None
    # A tensor that is trained is the same only as itself.
    numbers = tuple(
        (name, id(x) if is_traced(x) else tuple(x.flatten().tolist()))
        for name, x in (*option.named_buffers(), *option.named_parameters())
        if name != "strike"
    )
    return type(option).__name__, key, numbers
