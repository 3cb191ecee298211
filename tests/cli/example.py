"""A small study, from which tests write their files."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import gpuks

_RNG = np.random.default_rng(0)
LABELS = pd.Series(["contrôle", "treated"] * 6, pd.Index([f"S{i}" for i in range(12)], name="sample"), name="group")
VALUES = pd.DataFrame(
    {
        "Größe": _RNG.normal(size=12).round(4) + 4 * (LABELS == "treated"),
        "TP53": _RNG.poisson(1000, 12),
        "il 6": _RNG.lognormal(7, 1, 12).round(2),
    }
)
TABLE = pd.concat([LABELS, VALUES], axis=1)
CSV = TABLE.to_csv()
SHEET = LABELS.to_frame().assign(batch=[1, 1, 2] * 4).sample(frac=1, random_state=0)
GENES = VALUES.T.rename_axis("gene")


def write(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def assert_right(outcome, values=VALUES, labels=LABELS, names=True):
    """The printed table is that of the Python call on the clean data."""
    with warnings.catch_warnings(action="ignore"):
        expected = gpuks.screen(values, labels, nan_policy="omit").to_frame().sort_values("rank").infer_objects()
    columns = ["feature"] * names + ["statistic", "pvalue", "adjusted_pvalue", "selected", "location"]
    pd.testing.assert_frame_equal(outcome.table[columns], expected[columns].reset_index(drop=True), check_exact=True)
