from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gpuks
from gpuks._inputs.take import to_dense_floats
from tests.data import assert_same_result

LABELS = ["low"] * 3 + ["high"] * 3
COLUMNS = {
    "gaps": [1.5, None, 0.5, 3.0, 2.0, 1.0],
    "large": [2**60 + i for i in range(6)],
    "flag": [True, False, True, False, None, False],
    "price": [1 + Decimal(i) / 10**20 for i in (0, 1, 4, 2, 3, 5)],
}


@pytest.mark.parametrize("make", [pa.table, pa.record_batch])
def test_an_arrow_table_keeps_its_names_and_values(make):
    table, options = make(COLUMNS), {"top_k": 1, "nan_policy": "omit", "max_memory": 2000}
    result = gpuks.screen(table, LABELS, **options)
    assert_same_result(result, gpuks.screen(pd.DataFrame(COLUMNS), LABELS, **options))
    assert result.transform(table.select([3, 1])).equals(make({"large": COLUMNS["large"]}))
    np.testing.assert_array_equal(to_dense_floats(table.select([0])).ravel(), [1.5, np.nan, 0.5, 3, 2, 1])


def test_text_in_an_arrow_table_is_named():
    with pytest.raises(TypeError, match="column 'name' holds values of type string"):
        gpuks.ks_statistic(pa.table({"name": LABELS}), LABELS)


ENUM = pl.Series(LABELS, dtype=pl.Enum(["unused", "low", "high"]))
ORDERED = pa.array(pd.Categorical(LABELS, ["unused", "low", "high"], ordered=True))


@pytest.mark.parametrize("labels", [ENUM, ENUM.to_frame(), ORDERED, pa.table({"level": ORDERED})])
def test_ordered_labels_keep_their_order(labels):
    assert gpuks.ks_test(range(6), labels).groups.tolist() == ["low", "high"]


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_a_frame_with_nothing_kept_keeps_its_height(make):
    frame = make({"a": [1, 2, 3, 1, 2, 3]})
    assert gpuks.screen(frame, LABELS, threshold=0.5).transform(frame).shape == (6, 0)
