"""Results as numbers, as text and as tables."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchstrat as ts
from torchstrat import finance as fi

MODEL = fi.BlackScholes(100, 0.2, 0.05)
BOOK = [fi.European([90, 100], 1), fi.Digital(100, 2)]


def estimate(value, stderr):
    return ts.Estimate(torch.tensor(value, requires_grad=True), torch.tensor(stderr), 8, dof=7)


def test_an_estimate_acts_as_its_value():
    one, many = estimate(1.5, 0.25), estimate([[1.0, 2.0]], [[0.5, 0.25]])
    assert float(one) == 1.5 and np.asarray(one).shape == () and one
    assert np.asarray(many).tolist() == [[1, 2]] and len(many[0]) == 2
    assert [(float(x), float(x.stderr), x.dof) for x in many[0]] == [(1, 0.5, 7), (2, 0.25, 7)]
    assert f"{one:.2f}" == "1.50 ± 0.25" and f"{one}" == repr(one)
    assert f"{many:.1f}" == "[[1.0 ± 0.5, 2.0 ± 0.2]]"
    with pytest.raises(TypeError, match=r"shape \(1, 2\)"):
        float(many)


def test_greeks_are_a_dict_that_prints_as_a_table():
    greeks = fi.greeks(BOOK[1], MODEL)
    assert isinstance(greeks, dict)
    lines = repr(greeks).splitlines()
    assert [line.split()[0] for line in lines[:-1]] == list(greeks)
    header, *rows, _ = repr(fi.greeks(BOOK, MODEL, which=["delta"])).splitlines()
    assert header.split() == ["price", "delta"] and rows[1].split()[1].startswith("10.4505")
    assert len(repr(fi.greeks(fi.European(torch.arange(1.0, 500), 1), MODEL)).splitlines()) < 30


def test_a_users_name_stays_text_in_html():
    class Odd(fi.Model):
        def forward(self, normals, times):
            return self.spot + getattr(self, "<b>&x") * normals

    model = Odd(100)
    model.register_buffer("<b>&x", torch.tensor(20.0))
    page = fi.greeks(fi.European(100, 1), model, max_evaluations=2048, seed=0)._repr_html_()
    assert "&lt;b&gt;&amp;x" in page and "<b>" not in page and page.startswith("<table")


def test_a_book_goes_into_pandas():
    greeks = fi.greeks(BOOK, MODEL)
    assert pd.DataFrame(greeks)["delta"].tolist() == greeks["delta"].value.tolist()
    assert pd.DataFrame(greeks.to_dict())["vega stderr"].tolist() == greeks["vega"].stderr.tolist()
    assert pd.DataFrame(fi.price(BOOK, [MODEL] * 2).to_dict()).shape == (6, 2)
    pair = fi.greeks(
        fi.Basket(1, 1, [1, 1]), fi.BlackScholes([1, 2], 0.2), max_evaluations=2048, seed=0
    )
    assert pd.DataFrame(pair.to_dict())["delta[1]"].item() == float(pair["delta"][1])


def test_reprs_show_the_terms():
    option = fi.Barrier(fi.Asian([95, 105], 2, 12, put=True), 130, "up-out", [0.5, 1])
    for text in ("strike=[95, 105]", "fixings=12", "level=130", "'up-out'", "monitoring=[0.5, 1]"):
        assert text in repr(option)
    assert "values=[0.2, 0.25]" in repr(fi.BlackScholes(100, fi.Curve([1, 2], [0.2, 0.25])))
    assert "kappa=1.5" in repr(fi.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7))
    assert "strata=50" in repr(ts.AdaptiveStratified(3, strata=50))
