"""The counted run of a fit, when its chains disagree about a row of the table."""

import pytest

import mcjax
from mcjax.checks.agreement import ChainMeans
from mcjax.models.calibration import posteriors

pytestmark = pytest.mark.long
PROBLEM = posteriors.bounded(2, 10, 3, 0.01)


def doubted(key, monkeypatch, times):
    """A fit whose chains' means of each row are spread out in its first tables, and their count."""
    tables, means_of = [], ChainMeans.of

    def spread_out(draws, labels):
        found = means_of(draws, labels)
        if labels.columns != ["chance", "rate"]:
            return found
        tables.append(found)
        return found._replace(means=found.means * (3 if len(tables) <= times else 1))

    monkeypatch.setattr(ChainMeans, "of", spread_out)
    return mcjax.fit(key, PROBLEM.posterior), len(tables)


def test_one_doubt_halves_the_gap_for_the_table_and_every_question(key, monkeypatch):
    plain = mcjax.fit(key, PROBLEM.posterior)
    found, _ = doubted(key, monkeypatch, times=1)
    mean = found.summary["rate"].mean
    assert found.gap == pytest.approx(plain.gap / 2) and mean.low < 2 < mean.high
    assert found.steps == 4 * plain.steps and found.checks.failed == ()
    assert found.decide("rate > 2", threshold=0.1).gap <= found.gap


def test_a_second_doubt_declines(key, monkeypatch):
    found, tables = doubted(key, monkeypatch, times=2)
    assert (found.guarantee, found.checks.failed, tables) == ("none", ("disagreement",), 2)
