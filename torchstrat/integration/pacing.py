"""How a run fits its budget: the speed of f, and the length at which Sobol sequences end."""

from collections.abc import Callable
from typing import NamedTuple

from torchstrat.integration.goal import Goal
from torchstrat.learning.evaluator import Effort
from torchstrat.runtime.memory import power_of_two
from torchstrat.sampling.sobol import MAX_LENGTH
from torchstrat.sampling.transform import ChangeOfVariables

LEAST_BUDGET = 256  # a rank, for any method but plain
LEAST_REPLICATES = 12
_TIMED_REPLICATES = 10  # such a run keeps spare ones, and so mostly ends on more
_MANY_REPLICATES = 15  # with several outputs, one of them would often be far off by chance
_LEARNING_SHARE = 1 / 16
_USUAL_EFFORT = (2048, 2**19)  # the least, unless that is over a quarter of the job, and the most
_HARD_EFFORT = 2**16  # what a hard f may take, however small the job looked
_SMALL_JOB_SHARE = 1 / 4
_HARD_OVER_USUAL, _HARD_OVER_JOB, _HARD_SHARE = 8, 16, 1 / 2  # the last is of the budget
_NEW_PILOT = 4  # times the last one's effort, from which learning again pays
_FIRST_ROWS, _LOOP_ROWS = 16, 512
_TELLING = 3  # times the fixed cost of a call, from which its time shows the rate
# Shares of a time budget: that timing f may take, by whether f loops over time; by which the timing
# must be over; and from which one call is long enough to trust the clock.
_TIMING_SHARE, _TIMING_ENDS, _LONG_CALL = {True: 1 / 50, False: 1 / 16}, 1 / 4, 1 / 100
_SPARE_REPLICATES = 1.2  # a timed run's factor on those that it expects to afford


def pilot_effort(expected: float, affordable: float) -> Effort:
    """Size a pilot for a job of `expected` evaluations, with `affordable` left in the budget."""
    least, most = _USUAL_EFFORT
    usual = int(min(max(expected * _LEARNING_SHARE, min(least, expected * _SMALL_JOB_SHARE)), most))
    hard = max(_HARD_OVER_USUAL * usual, min(_HARD_EFFORT, _HARD_OVER_JOB * expected))
    hard = int(min(hard, _HARD_SHARE * affordable))
    return Effort(usual, max(hard, usual), power_of_two(expected / LEAST_REPLICATES))


def merits_new_pilot(last: Effort, expected: float) -> bool:
    """Say whether the job has turned out so much larger that learning again will pay."""
    return min(expected * _LEARNING_SHARE, _USUAL_EFFORT[1]) >= _NEW_PILOT * last.usual


def least_replicates(change: ChangeOfVariables, outputs: int, timed: bool) -> int:
    """Return how few replicates a run may end on.

    Fewer and longer ones would err less, but their spread is too often low by chance: with 7, one
    result in a thousand is 6 standard errors off. Jumps and heavy tails add skew to that.
    """
    if outputs > 1:
        return _MANY_REPLICATES
    light_tails = change.directions is None or change.stretch is not None
    symmetric = light_tails and change.mixture is None and not change.skewed
    return _TIMED_REPLICATES if symmetric and timed else LEAST_REPLICATES


class Speed(NamedTuple):
    """The rows a second of large batches, and the seconds that even the smallest call takes."""

    rate: float
    fixed: float


def measure_speed(evaluate: Callable[[int], None], goal: Goal, most: float, loops: bool) -> Speed:
    """Time `evaluate(rows)` on batches that grow, up to `most` rows, until their time is no longer
    the fixed cost of a call. If f `loops` over time, small batches would show only that cost."""
    rows = int(max(min(_LOOP_ROWS, most), _FIRST_ROWS)) if loops else _FIRST_ROWS
    now, times = goal.elapsed(), list[float]()
    while True:
        evaluate(rows)
        before, now = now, goal.elapsed()
        times.append(max(now - before, 1e-9))
        took, fixed = times[-1], min(times)
        if len(times) == 1:
            speed = Speed(rows / took * (2 if loops else 1), took / 2)
        else:  # a time that has not grown is nearly all fixed, but may be noise
            speed = Speed(rows / max(took - fixed, took / (2 if loops else 8)), fixed)
        telling = took > _TELLING * fixed
        late = sum(times[int(not loops) :]) > _TIMING_SHARE[loops] * goal.seconds
        late = late or now > _TIMING_ENDS * goal.seconds
        if late or 8 * rows > most or (telling and took > _LONG_CALL * goal.seconds):
            return speed
        # A slow first call may only have been cold, so it is forgiven and repeated.
        if len(times) > 1 or took < goal.seconds / 16:
            rows *= 4 if telling or took > goal.seconds / 64 else 8


def final_length(
    length: int, replicates: int, least: int, affordable: float, ranks: int, timed: bool
) -> tuple[int, int]:
    """Return the power of two at which the sequences should end, and how many to go on with.

    Length cuts the error faster than replicates do, so as few as `least` reach the end.

    Args:
        length: Of each of the `replicates` so far. It is returned if no more is affordable.
        affordable: Evaluations left; only a guess, if the budget is `timed`.
    """
    final = power_of_two(min(length + affordable / least, MAX_LENGTH))
    if final <= length or least > affordable:
        return length, replicates
    count = affordable / (final - length)
    if timed and final > 2 * length:  # spare ones are cheap while short, and cannot be recalled
        count = 2 * least if final > 8 * length else _SPARE_REPLICATES * count
    kept = min(replicates, int(count))
    even = kept - kept % ranks
    return final, even if even >= least else max(kept, least)
