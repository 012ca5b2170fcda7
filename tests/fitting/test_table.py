"""The counted run of a fit, when its kept draws doubt the pilot's gap."""

import pytest

import mcjax
from mcjax.fitting import sampling as table
from mcjax.models.calibration import posteriors

pytestmark = pytest.mark.long
PROBLEM = posteriors.bounded(2, 10, 3, 0.01)


def doubted(key, monkeypatch, times):
    """A fit whose first tables are objected to, and the gaps that they were checked against."""
    gaps, check = [], table.stored_basis

    def objecting(model, declared, **options):
        gaps.append(declared.gap)
        basis = check(model, declared, **options)
        basis.distrust("The chains disagree." if len(gaps) <= times else None)
        return basis

    monkeypatch.setattr(table, "stored_basis", objecting)
    return mcjax.fit(key, PROBLEM.posterior), gaps


def test_one_doubt_halves_the_gap_for_the_table_and_every_question(key, monkeypatch):
    found, (first, second, *_) = doubted(key, monkeypatch, times=1)
    mean = found.summary["rate"].mean
    assert second == pytest.approx(first / 2) == found.gap and mean.low < 2 < mean.high
    assert found.decide("rate > 2", threshold=0.1).gap <= found.gap


def test_a_second_doubt_declines(key, monkeypatch):
    found, gaps = doubted(key, monkeypatch, times=2)
    assert found.guarantee == "none" and len(gaps) == 2
