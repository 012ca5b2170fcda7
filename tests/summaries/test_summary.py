import csv
import io
import json

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import mcjax
from mcjax.results.plot_style import png
from tests.simulation import autoregression

RNG = np.random.default_rng(0)
normal = lambda gap=0.6, chains=4: autoregression(RNG, gap, chains, 1000)
FIT = {"mu": 3 + 2 * normal(), "theta": np.dstack([normal(), np.exp(normal())]), "up": normal() > 0}
TABLE = mcjax.summary(FIT)


def test_a_row_has_the_usual_numbers_and_the_limits_that_interval_gives():
    row, values = TABLE["mu"], FIT["mu"]
    assert (list(TABLE), len(TABLE)) == (["mu", "theta[0]", "theta[1]", "up"], 4)
    assert (row.mean.estimate, row.sd) == pytest.approx((values.mean(), values.std(ddof=1)))
    assert row.r_hat < 1.01 and 1200 < row.ess < row.ess_tail and row.reason is None
    for level, part in [(None, row.mean), *row.quantiles.items()]:
        alone = mcjax.interval(FIT, var="mu", quantile=level)
        assert (part.low, part.high) == pytest.approx((alone.low, alone.high))
        assert part.low < scipy.stats.norm.ppf(level or 0.5, 3, 2) < part.high
        assert level is None or part.estimate == pytest.approx(np.quantile(values, level))
    assert TABLE["up"].mean.method == "sharp" and TABLE["theta.1"] is TABLE["theta[1]"]


def test_the_text_says_what_the_limits_are_and_what_they_rest_on():
    text = str(TABLE)
    assert "not a credible interval" in text and text.count("Guarantee: estimated. It rests") == 1
    estimate, error = map(float, TABLE["mu"].cells()["mean"].split(" ± "))
    assert TABLE["mu"].mean.half_width <= error <= 1.15 * TABLE["mu"].mean.half_width
    assert abs(estimate - FIT["mu"].mean()) <= error / 4


def test_every_form_holds_the_same_numbers(tmp_path):
    row = TABLE["theta[1]"]
    document = json.loads(TABLE.to_json())
    assert document["format_version"] == 1
    assert (
        document["variables"]["theta[1]"]["quantiles"]["0.975"]["high"] == row.quantiles[0.975].high
    )
    text = TABLE.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == text
    assert float(list(csv.DictReader(io.StringIO(text)))[2]["mean_mc_low"]) == row.mean.low
    assert png(TABLE.plot()) and "<td>theta[1]</td>" in TABLE._repr_html_()
    pytest.importorskip("pandas")
    assert TABLE.to_pandas().loc["theta[1]", "q50"] == row.quantiles[0.5].estimate


def test_a_name_stays_text():
    table = mcjax.summary({"=1+1": normal(), "<b>$\\x$": np.full((4, 1000), 2.0)})
    assert table.to_csv().splitlines()[1].startswith("'=1+1,")
    assert "<b>" not in table._repr_html_() + table.rows[1]._repr_html_() and png(table.plot())


def test_a_declined_row_says_why_and_spares_the_others():
    cauchy = scipy.stats.cauchy.ppf(scipy.stats.norm.cdf(normal()))
    holes = np.where(np.arange(1000) == 7, np.nan, normal())
    table = mcjax.summary(FIT | {"ratio": cauchy, "holes": holes, "one": np.full((4, 1000), 2.0)})
    for name, reason in (("ratio", "no variance"), ("holes", "NaN"), ("one", "the same")):
        assert reason in table[name].reason and f"Declined [{name}]" in str(table)
        assert (table[name].mean.guarantee, table[name].mean.high) == ("none", np.inf)
    upper = table["ratio"].quantiles[0.975]
    assert upper.low < scipy.stats.cauchy.ppf(0.975) < upper.high < 40
    assert table["mu"].guarantee == table.guarantee == "estimated"
    assert json.loads(table.to_json())["variables"]["holes"]["mean"]["estimate"] is None


def test_one_variable_that_has_not_mixed_declines_the_table():
    table = mcjax.summary(FIT | {"tau": normal() * [[0.3], [1], [1], [1]]}, var="mu")
    assert table.guarantee == "none" and "tau has an R-hat" in table["mu"].reason


def test_variables_and_quantiles_can_be_chosen():
    table = mcjax.summary(FIT, var=["theta", "mu"], quantiles=[0.9, 1e-4])
    assert list(table) == ["theta[0]", "theta[1]", "mu"] and "up" not in table
    assert table["mu"].quantiles[1e-4].low == -np.inf and "too few draws" in str(table)
    assert mcjax.summary(FIT, quantiles=())["mu"].quantiles == {}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantiles": [50]}, "write 0.5"),
        ({"quantiles": "0.5"}, "must be a number"),
        ({"var": "muu"}, "Did you mean 'mu'"),
        ({"var": []}, "no variable"),
        ({"joint": "yes"}, "True or False"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mcjax.InputError, match=message):
        mcjax.summary(FIT, **options)


@pytest.mark.parametrize("unit", [1e-200, 1e200, 1e307])
def test_any_magnitude_gives_the_same_table(unit):
    row, plain = (mcjax.summary(scale * FIT["mu"])["x"] for scale in (unit, 1))
    numbers = lambda r: np.array([r.sd, *(x for p in r.intervals() for x in (p.low, p.high))])
    np.testing.assert_allclose(numbers(row) / unit, numbers(plain), rtol=1e-9)
    assert row.r_hat == pytest.approx(plain.r_hat, abs=1e-4) and str(row)


@given(
    arrays(float, array_shapes(min_dims=3, max_dims=3, max_side=12), elements=st.floats(-9, 9)),
    st.sampled_from([None, 0.5]),
)
def test_any_draws_give_a_table_with_ordered_limits(draws, gap):
    table = mcjax.summary(draws[:1], gap=gap)
    assert all(p.low <= p.estimate <= p.high for row in table.rows for p in row.intervals())
    assert all((row.reason is None) == (row.guarantee != "none") for row in table.rows)
    assert str(table) and json.loads(table.to_json())
