"""Hard inputs and random terms, against values found without the library."""

import dataclasses
import math

import pytest

import record
import sweep
from studies.cases.hard import HARD


@pytest.mark.parametrize("name", HARD)
def test_a_hard_input_is_right(name):
    for error, width in HARD[name].errors(seed=0).values():
        assert error < 4.5 and width < 0.05


@pytest.mark.parametrize(
    ("kind", "evaluations", "numbers"),
    [
        ("contracts", 2**15, range(10)),
        ("trades", 2**14, range(0, 9, 2)),
        ("integrands", 2**17, range(12)),
        ("far-parts", None, range(8)),
        ("stepping", 2**13, range(4)),
        ("notes", 2**12, range(0, 13, 4)),
        ("exercise", 2**12, range(0, 7, 2)),
        ("batches", 2**10, range(0, 7, 3)),
        ("term-sheets", 2**12, range(0, 8, 2)),
    ],
    ids=str,
)
def test_random_terms_are_never_confidently_wrong(kind, evaluations, numbers):
    """A few cases of each kind; the script runs thousands."""
    verdicts = [sweep.judge(kind, 0, evaluations, number) for number in numbers]
    assert sum(x.widened for x in verdicts) <= 1 and max(x.worst for x in verdicts) < 6
    assert sum(x.covered for x in verdicts) >= 0.75 * sum(x.inexact for x in verdicts) > 0


def test_the_sweep_notices_a_wrong_price(monkeypatch):
    right = sweep.fi.price
    shifted = lambda o, m, **k: right(o, sweep.fi.BlackScholes(m.spot, m.vol * 1.001), **k)  # noqa: E731
    monkeypatch.setattr(sweep.fi, "price", shifted)
    assert sweep.judge("contracts", 0, 2**12, 0).worst > 12


@pytest.mark.parametrize(
    ("number", "evaluations"),
    [
        pytest.param(822, None, id="a rho that needs the root to full precision"),
        pytest.param(1487, 2**15, id="a kink beyond the reach of plain points"),
    ],
)
def test_errors_that_all_replicates_could_share(number, evaluations):
    verdict = sweep.judge("contracts", 7, evaluations, number)
    assert verdict.worst < 4 and not verdict.widened


@pytest.mark.parametrize("number", [0, 1, 2, 3, 12, 22])
def test_derivatives_of_random_combinations(number):
    verdict = sweep.judge("derivatives", 0, 2**13, number)
    assert verdict.worst < 6 and not verdict.widened, verdict


def test_the_sweep_notices_a_wrong_gradient(monkeypatch):
    right = sweep.fi.price

    def steeper(*terms, **options):
        found = right(*terms, **options)
        return dataclasses.replace(found, value=1.1 * found.value)

    monkeypatch.setattr(sweep.fi, "price", steeper)
    verdict = sweep.judge("derivatives", 0, 2**13, 0)
    assert 10 < verdict.worst < math.inf and ", by " in verdict.where


@pytest.mark.parametrize("number", [823, 1983])
@pytest.mark.recorded
def test_a_narrow_peak_that_some_draws_have_touched_is_within_the_error_bar(number):
    verdict = sweep.judge("shapes", 11, 2**17, number)
    assert verdict.worst < 4


@pytest.mark.parametrize(
    ("kind", "seed", "number"),
    [
        pytest.param("term-sheets", 311, 1, id="a lower bound that missed a rare knock-in"),
        pytest.param("term-sheets", 311, 64, id="waiting gains far less than exercise"),
        pytest.param("term-sheets", 6, 262, id="the bias of smoothed exercise"),
        pytest.param("term-sheets", 311, 134, id="the slope of a leverage in xi"),
        pytest.param("contracts", 809, 139, id="a second asset that matters only far out"),
        pytest.param("term-sheets", 809, 127, id="a choice that no training path met"),
        pytest.param("trades", 733, 134, id="a barrier that the run just fails to hit"),
        pytest.param("derivatives", 311, 90, id="a short step that differs by chance"),
    ],
)
def test_cases_whose_error_is_not_that_of_the_draws(kind, seed, number):
    assert sweep.judge(kind, seed, 2**15, number).worst < 5


@pytest.mark.recorded
def test_an_evidence_that_is_right_to_rounding_is_converged():
    verdict = sweep.judge("derived", 733, None, 682)
    assert verdict.worst < 4 and not verdict.widened


def test_the_record_notices_a_moved_price_and_a_wider_error_bar():
    before = record.recorded(2**10, ("contracts", 0))
    assert "| with other values | 0 |" in record.compared([before], [before])
    values = [x + 50 * y for x, y in zip(before["values"], before["errors"], strict=True)]
    after = before | {"values": values, "errors": [2 * x for x in before["errors"]]}
    text = record.compared([before], [after])
    assert "| 22.4 (" in text and "| 2.00 |" in text
