import random

import pytest

from epdg_client.loadtest import samples
from epdg_client.report.percentiles import summarise


@pytest.mark.parametrize(("number", "error"), [(1, 0), (20, 0), (999, 0), (20_000, 0.005)])
def test_percentiles_are_exact_at_first_and_then_have_three_digits(number, error):
    draw, kept = random.Random(1), samples.Samples()
    values = [round(draw.lognormvariate(4, 0.5), 3) for _ in range(number)]
    for value in values:
        kept.add(value)
    exact = summarise(values)
    assert kept.spread() == pytest.approx(exact._asdict(), rel=error, abs=0)
    assert (kept.least, kept.most) == (exact.min, exact.max) and len(kept.counts) < 2000


def test_a_level_keeps_its_peak_in_bounded_memory_though_reports_are_late(monkeypatch):
    monkeypatch.setattr(samples, "MAX_UNSETTLED", 10)
    level = samples.Level()
    for second in range(3000):
        level.change(second, 1)
        level.change(second + 2.5, -1)
    assert len(level._unsettled) == 10
    assert level.peak() == 3
    assert 32 <= len(level.history().slots) <= samples.MAX_SLOTS
