"""Order statistics of series that come in pieces, against a sort."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lostat.cube.measures import order


def by_sorting(series, ranks):
    padded = np.concatenate([np.sort(series), np.full((len(series), 1), np.nan)], axis=1)
    return np.take_along_axis(padded, np.minimum(ranks, series.shape[1]), axis=1)


@given(arrays(float, (12, 9)), arrays(np.int64, (12, 3), elements=st.integers(0, 10)))
def test_radix_selection_finds_any_float(series, ranks):
    found = order._by_digits(lambda: np.array_split(series, 3, axis=1), ranks)
    np.testing.assert_array_equal(found, by_sorting(series, ranks))


@given(arrays(float, (3, 40)), arrays(np.int64, (3, 4), elements=st.integers(10, 45)))
def test_a_short_series_gives_the_values_of_a_sort(series, ranks):
    found = order.order_statistics(lambda: [series], ranks, (~np.isnan(series)).sum(axis=1))
    np.testing.assert_array_equal(found, by_sorting(series, ranks))


SERIES = {
    "normal": lambda rng: rng.normal(size=(2, 20_000)),
    "ties": lambda rng: rng.integers(3, size=(2, 20_000)) * 1.0,
    "gaps": lambda rng: rng.choice([np.nan, np.inf, -np.inf, 0.0, -1e-300], (2, 20_000)),
    "none": lambda rng: np.array([np.full(20_000, np.nan), rng.normal(size=20_000)]),
    "rising": lambda rng: np.sort(rng.normal(size=(2, 20_000))),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_long_series_takes_one_more_pass_unless_its_start_misleads(name, monkeypatch):
    monkeypatch.setattr(order, "_MOST_HELD", 4000)
    series, passes = SERIES[name](np.random.default_rng(0)), []
    counts = (~np.isnan(series)).sum(axis=1)
    ranks = (counts[:, None] * [0.49, 0.5, 0.51]).astype(int)

    def pieces():
        passes.append(1)
        return np.array_split(series, 20, axis=1)

    found = order.order_statistics(pieces, ranks, counts)
    np.testing.assert_array_equal(found, by_sorting(series, ranks))
    assert len(passes) == (6 if name == "rising" else 2)
