"""The quick rows of the published results, and a sample of the comparison with Storm."""

import importlib.util

import pytest

from tests.logic import published, storm


@pytest.mark.parametrize(
    ("least", "most", "count"), [(0, 700, 27), pytest.param(701, 9000, 82, marks=pytest.mark.slow)]
)
def test_published_results_are_reproduced(least, most, count, data):
    verdicts = {
        (str(instance), row["property"]): published.verdict(row, outcome)
        for instance, rows in published.chosen(data / "prism", (), least, most)
        for row, outcome in published.reproduce(data / "prism", instance, rows)
    }
    assert len(verdicts) == count
    assert {row: fault for row, fault in verdicts.items() if fault} == {}


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("stormpy"), reason="needs the 'bench' extra")
def test_storm_agrees(data):
    instance = next(each for each in storm.INSTANCES if "polling" in each.model)
    found = list(storm.compare(data / "prism", instance))
    assert [theirs is not None and agrees for _, _, theirs, agrees in found] == [True] * 5
