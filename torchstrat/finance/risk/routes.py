"""How a price may be differentiated.

Autograd through a payoff is right only if the payoff is continuous. One that may jump is handled
by likelihood ratios, if the model has a density. Failing that it is probed, and refused if it does.
"""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from torchstrat.finance.engines.contract import Contract
from torchstrat.finance.engines.frame import Terms, per_row
from torchstrat.finance.market.offering import offers
from torchstrat.finance.models.base import Scores
from torchstrat.finance.models.offers import Described, HasDensity, traits_of
from torchstrat.finance.options.offers import manners_of
from torchstrat.finance.risk.continuity import broken_graph, may_jump, shows_jump
from torchstrat.finance.risk.scores import Baseline
from torchstrat.runtime.devices import cast, send
from torchstrat.runtime.precision import wide_dtype
from torchstrat.sampling.normals import Stream

TODAY = "today"  # among the names of numbers, it stands for today moving forward
SPOT = "model.spot"
_WATCHED_ROWS, _BASELINE_ROWS, _GUESS_ROWS = 4, 63, 1024
_PROBED_ROWS = (64, 4096)

Values = Mapping[str, Tensor]


def frozen_numbers(contract: Contract) -> list[tuple[str, str]]:
    """Return the numbers that the price has no derivative in, each with the reason."""
    traits = traits_of(contract.terms.model)
    found = traits.frozen + (() if contract.engine.exact else traits.unsampled)
    return [(f"model.{name}", reason) for name, reason in found]


class Route:
    """Gives a function of normals whose first derivatives in the `moving` numbers have the
    price's as their mean. It raises, and says why, if there is none.

    Args:
        scored: Let the model leave some derivatives to likelihood ratios. They have lighter tails,
            but are no longer the derivatives of an estimate on the same points.

    Attributes:
        engine: What gives that function.
        by_likelihood: The paths are held still, and their density carries the derivatives.
    """

    def __init__(self, contract: Contract, moving: set[str], scored: bool = False) -> None:
        self._scored = False
        self._choose(contract, moving)
        self._scored = scored and not self.engine.exact

    def _choose(self, contract: Contract, moving: set[str]) -> None:
        self.contract, self.moving, self.engine = contract, moving, contract.engine
        self.traits, self.by_likelihood = traits_of(contract.terms.model), False
        for name, reason in frozen_numbers(contract):
            if name in moving:
                raise ValueError(f"{reason}; leave it out, or detach it")
        if SPOT in moving:
            self.engine.require_derivatives()
        if self.engine.continuous or self.engine.exact or self._is_continuous():
            return
        obstacle = self._obstacle()
        if obstacle is None:
            self.engine, self.by_likelihood = contract.plain, True
        elif (fault := self._fault()) is not None:
            raise ValueError(
                f"no valid derivative can be had: {fault}, and {obstacle}. "
                "Smooth the payoff, or price a list of bumped models."
            )

    def terms(self, values: Values) -> Terms:
        """Return the contract's terms with these `values`."""
        return self.contract.bind(
            {k: v for k, v in values.items() if k != TODAY}, values.get(TODAY)
        )

    def __call__(self, values: Values, normals: Tensor, held: Values | None = None) -> Tensor:
        """Return the function at `normals`, `(draws,)` or `(draws, outputs)`.

        Args:
            held: A part of the move in `values` that is to leave the paths still.
        """
        scores: list[Scores] = []
        found = self._value(
            self.terms(values)._replace(scores=scores if self._scored else None), normals, held
        )
        return self._guess.weighted(scores[0], found) if scores else found

    def _value(self, terms: Terms, normals: Tensor, held: Values | None) -> Tensor:
        ratio = None
        if self.by_likelihood or held is not None:
            moved = self.contract.frame.hold(terms if held is None else self.terms(held), normals)
            normals, ratio = moved.normals, moved.log_ratio.exp()
        if not self.by_likelihood:
            found = self.engine.pricer(terms, normals)(normals)
            return found if ratio is None else found * per_row(ratio, found)
        assert ratio is not None
        found = self.contract.frame.value(terms, normals, still=True)
        # The ratio's mean is 1, so a constant may stay out of it, with much of the noise.
        baseline = cast(self._baseline, found)
        return torch.addcmul(baseline, found - baseline, per_row(ratio, found))

    def density_obstacle(self) -> str | None:
        """Say why the paths cannot be held still, if they cannot."""
        terms = self.contract.terms
        model, frame = terms.model, self.contract.frame
        if not frame.dates or not offers(model, HasDensity):
            return "this model has no likelihood to use instead"
        return model.density_obstacle(
            frame.grid(terms), {x.removeprefix("model.") for x in self.moving}
        )

    def probe(self, draws: int) -> Tensor:
        """Return fixed normals `(draws, dim)`, as precise as the contract's own tensors allow."""
        like = self.contract.like
        single = any(x.dtype == torch.float32 for x in self.contract.numbers.values())
        dtype = torch.promote_types(like.dtype, like.dtype if single else wide_dtype(like.device))
        return send(Stream(0, ()).normals(draws, self.contract.frame.dim, dtype=dtype), like.device)

    @cached_property
    def _baseline(self) -> Tensor:
        with torch.no_grad():
            values = self.contract.frame.value(self.contract.terms, self.probe(_BASELINE_ROWS))
        return values.sort(0).values[_BASELINE_ROWS // 2]

    @cached_property
    def _guess(self) -> Baseline:
        scores: list[Scores] = []
        normals = cast(self.probe(_GUESS_ROWS), self.engine.like)
        with torch.no_grad():
            values = self.engine.pricer(self.contract.terms._replace(scores=scores), normals)(
                normals
            )
        return Baseline(scores[0], values)

    def _numbers(self, names: set[str]) -> dict[str, Tensor]:
        today = torch.zeros((), dtype=torch.float64, device="cpu")
        return {x: today if x == TODAY else self.contract.numbers[x] for x in sorted(names)}

    def _may_jump(self, names: set[str], still: bool) -> bool:
        """Watch the payoff; if `still`, only for what `names` do other than move the paths."""
        normals, frame = self.probe(_WATCHED_ROWS), self.contract.frame
        with torch.enable_grad():
            terms = self.terms(
                {k: v.detach().requires_grad_() for k, v in self._numbers(names).items()}
            )
        vouches = offers(terms.model, Described)
        if self.engine is not self.contract.plain and not still:  # it has smoothed the payoff
            return may_jump(lambda: frame.simulate(terms, normals), vouches)
        return may_jump(lambda: frame.value(terms, normals, still), vouches)

    def _is_continuous(self) -> bool:
        leaps_over_barrier = self.contract.frame.bridged and self.traits.leaps
        return not leaps_over_barrier and not self._may_jump(self.moving, still=False)

    def _obstacle(self) -> str | None:
        obstacle, manners = self.density_obstacle(), manners_of(self.contract.terms.option)
        if obstacle is not None:
            return obstacle
        if SPOT in self.moving and 0 in self.contract.frame.places and manners.jumps_with_today:
            return "a likelihood ratio cannot cover the price at time 0"
        own = {name for name in self.moving if name.startswith("option.") or name == TODAY}
        if own and not manners.optimal and self._may_jump(own, still=True):
            return "a likelihood ratio cannot cover the option's own numbers"
        return None

    def _fault(self) -> str | None:
        contract, frame = self.contract, self.contract.frame
        draws = min(max(2**19 // frame.dim, _PROBED_ROWS[0]), _PROBED_ROWS[1])
        normals = self.probe(draws // 4 * 4)
        with torch.no_grad():
            random = bool(frame.simulate(contract.terms, normals[:64]).diff(dim=0).any())
        if random and manners_of(contract.terms.option).continuous is False:
            return "the payoff jumps and cannot be pre-integrated"
        if random and shows_jump(
            self.engine.pricer(contract.terms, normals), normals, frame.passive
        ):
            return "the payoff jumps"
        return broken_graph(lambda values: self(values, normals[:256]), self._numbers(self.moving))
