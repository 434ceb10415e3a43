from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchstrat.integration.pacing import final_length, measure_speed


@pytest.mark.parametrize("cold", [0, 0.1])
@pytest.mark.parametrize(("call", "row"), [(1e-3, 3e-7), (1e-2, 1e-5), (0, 1e-3)])
def test_the_rate_is_that_of_large_batches(call, row, cold):
    times = []
    goal = SimpleNamespace(seconds=1.0, elapsed=lambda: sum(times) + cold * bool(times))
    rate = measure_speed(lambda rows: times.append(call + row * rows), goal, 2**16, False).rate
    assert 0.5 < rate * row < 2
    assert sum(times) < 0.25


@given(st.integers(0, 20), st.integers(7, 24), st.integers(0, 10**8), st.integers(1, 4))
def test_an_ending_is_affordable(power, replicates, affordable, ranks):
    length = 2**power
    final, kept = final_length(length, replicates, 7, affordable, ranks, timed=False)
    assert final.bit_count() == 1 and 7 <= kept <= replicates
    assert (final - length) * kept <= affordable < (2 * final - length) * 7
