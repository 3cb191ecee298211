import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpuks

X, LABELS = np.arange(12.0).reshape(4, 3), list("aabb")


@pytest.mark.parametrize(
    ("data", "labels", "message"),
    [
        (X, list("aab"), "4 rows but there are 3 labels"),
        (X, list("aaaa"), "only one group, 'a'"),
        (X, [0.1, 0.7, 2.3, 1.9], "continuous target"),
        (np.arange(99), np.arange(99), "continuous target or an identifier"),
        (X, "aabb", "one label for each row, not str"),
        (X, np.zeros((4, 2)), "one-dimensional"),
        (X, [[0, 1]] * 4, "hashable"),
        (X + 1j, LABELS, "column 0.*complex"),
        (X.astype(str), LABELS, "column 0.*text"),
        ([[1, "x"]] * 4, LABELS, r"column 1 holds text \('x' in row 0\)"),
        (pd.DataFrame({"ok": range(4), "id": list("wxyz")}), LABELS, "column 'id' holds text"),
        (pd.DataFrame({"ok": range(4), "z": [1j] * 4}), LABELS, "column 'z' holds complex"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=4)}), LABELS, "column 'day' holds dates"),
        (pl.DataFrame({"ok": range(4), "id": list("wxyz")}), LABELS, "column 'id' holds text"),
        (pd.DataFrame({"ok": range(4), "TP53": [1, None, None, 2]}), LABELS, "column 'TP53' has 2 missing"),
        (np.empty((4, 0)), LABELS, "X is empty"),
        (pd.DataFrame(), [], "X is empty"),
        ([], [], "X is empty"),
        (np.zeros((4, 2, 2)), LABELS, "two-dimensional"),
        ([[1, 2], [3]], [0, 1], "different lengths"),
        (None, LABELS, "not NoneType"),
        (np.broadcast_to(0.0, (10**9, 1)), LABELS, "limit is 100,000,000"),
        (np.zeros(140_000), np.arange(140_000) // 2, "limit is 65,000"),
    ],
)
def test_bad_data(data, labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpuks.screen(data, labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"alpha": alpha}, r"alpha must lie in \(0, 1\)") for alpha in (0, 1, -0.1, np.nan)),
        ({"alpha": "0.05"}, "alpha must be a number"),
        *(
            ({name: "what"}, f"unknown {name} 'what'")
            for name in ("correction", "method", "backend", "nan_policy", "threshold")
        ),
        ({"threshold": 1.5}, r"threshold must lie in \[0, 1\]"),
        ({"threshold": 0.2, "top_k": 1}, "exclude each other"),
        ({"top_k": 0}, "top_k must be at least 1"),
        ({"top_k": 1.5}, "top_k must be a whole number"),
        ({"label_error": 0.1}, 'threshold="dkw"'),
        ({"n_permutations": 0}, "n_permutations must be at least 1"),
        ({"n_permutations": 10**12}, "limit is 10,000,000"),
        ({"random_state": -1}, "random_state must be at least 0"),
        ({"n_jobs": 0}, "n_jobs must not be 0"),
        ({"max_memory": "1GB"}, "max_memory"),
        ({"max_memory": 10}, "too little for even one column"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpuks.screen(X, LABELS, **options)
