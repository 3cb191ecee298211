"""`markers` says when it could not have found anything, and finds its reference among dates and durations."""

import datetime
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import gpuks

markers = partial(gpuks.markers, backend="numpy")


def separated(sizes, n_features=2):
    labels = np.repeat(list("abcd")[: len(sizes)], sizes)
    return np.tile(np.arange(labels.size, dtype=float)[:, None], n_features), labels


@pytest.mark.parametrize(
    ("sizes", "options", "reason"),
    [
        ([3, 3], {}, "p = 0.1, and 0.05 is needed; the smallest group, 'a', has 3 rows"),
        ([3, 2, 3, 9], {"reference": "a", "groups": ["b", "c"]}, "p = 0.1, .* 'b', has 2 rows"),
        ([4, 4], {"correction": "holm"}, "p = 0.0286, and 0.025 is needed"),
        ([3, 3], {"strata": [0] * 6}, "p = 0.1"),
        ([9, 9], {"method": "permutation", "n_permutations": 9}, "no p-value below 0.1, .*raise n_permutations"),
    ],
)
def test_a_level_out_of_reach_is_warned_of(sizes, options, reason):
    with pytest.warns(UserWarning, match=f"no marker can reach a level of 0.05: .*{reason}") as caught:
        result = markers(*separated(sizes), **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.adjusted_pvalue.min() > 0.05


@pytest.mark.parametrize(
    ("sizes", "options"), [([4, 4], {}), ([3, 3, 3], {}), ([3, 3, 9], {"reference": "a"}), ([1, 9, 9], {})]
)
def test_a_level_within_reach_of_any_group_is_not(sizes, options):
    X, labels = separated(sizes)
    with warnings.catch_warnings(action="error"):
        assert markers(X, labels, **options).adjusted_pvalue.min() <= 0.05
        assert markers(0 * X, labels, **options).adjusted_pvalue.min() == 1


DAYS = np.array(["2020-05-01", "2020-05-02", "2020-05-03"], "M8[D]")


@pytest.mark.parametrize("unit", ["ns", "us", "D"])
@pytest.mark.parametrize(
    ("times", "reference"),
    [
        *((DAYS, day) for day in (DAYS[1], pd.Timestamp(DAYS[1]), datetime.date(2020, 5, 2), "2020-05-02")),
        *((DAYS - DAYS[0], span) for span in (np.timedelta64(24, "h"), pd.Timedelta(days=1), datetime.timedelta(1))),
    ],
)
def test_a_time_is_the_reference_in_any_unit(times, reference, unit):
    times = times.astype(f"{times.dtype.kind}8[{unit}]")
    result = markers(separated([5, 5, 5], 1)[0], np.repeat(times, 5), reference=reference)
    np.testing.assert_array_equal(result.groups, times[[0, 2]])
    assert (result.sign * result.statistic).tolist() == [[-1], [1]]
    assert result.reference == times[1]
    assert not isinstance(result.reference, int)


@pytest.mark.parametrize("reference", [pd.Timestamp("2021-01-01"), "May", [1]])
def test_dates_are_listed_as_dates(reference):
    with pytest.raises(ValueError, match=r"not among the labels, which are .*2020-05-01"):
        markers(separated([5, 5, 5])[0], np.repeat(DAYS.astype("M8[ns]"), 5), reference=reference)
