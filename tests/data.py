"""Seeded matrices for tests, and the real data sets where a folder `shared` lies beside the checkout."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs ../shared/{name}")
    return SHARED / name


def golub():
    table = pd.read_csv(shared("data/golub/all_aml_train.gct"), sep="\t", skiprows=2)
    labels = shared("data/golub/all_aml_train.cls").read_text().splitlines()[2].split()
    return table.iloc[:, 2:].to_numpy().T, labels


def labels_for(rng, n, n_groups):
    """Unequal groups, none of them empty."""
    share = rng.dirichlet(np.full(n_groups, 3.0))
    return rng.permutation(np.r_[np.arange(n_groups), rng.choice(n_groups, n - n_groups, p=share)])


def awkward_columns(rng, n, dtype=np.float64, missing=False):
    """One column of each kind that a sort or a scan could get wrong."""
    tiny, normal = np.finfo(dtype).smallest_subnormal, rng.normal(size=n)
    columns = [
        normal,
        np.sort(normal),
        np.sort(normal)[::-1],
        normal.round(1),
        rng.poisson(2, n),
        rng.random(n) < 0.1,
        np.full(n, 7),
        np.zeros(n),
        np.where(rng.random(n) < 0.8, 0, normal),
        np.where(rng.random(n) < 0.6, 0, -rng.poisson(2, n)),
        rng.choice([-np.inf, -0.0, 0.0, 1.0, np.inf], n),
        rng.integers(-3, 4, n) * tiny,
        1 + rng.integers(0, 4 * n, n) * np.finfo(dtype).eps,
        np.where(rng.random(n) < 0.5, 1e30 + normal * 1e24, normal * 1e-30),
        10.0 ** rng.uniform(-35, 35, n),
        rng.standard_cauchy(n),
    ]
    X = np.column_stack(columns).astype(dtype)
    if missing:
        X[rng.random(X.shape) < 0.15] = np.nan
        X = np.column_stack([X, np.full(n, np.nan), np.where(np.arange(n) == 0, 1, np.nan), normal]).astype(dtype)
    return X


def assert_close_pvalues(actual, expected, name=""):
    """Exact p-values and bounds are sums in floating point, which backends add up in their own orders."""
    tolerance = {"rtol": 1e-12, "atol": 4e-10} if name == "log10_pvalue" else {"rtol": 1e-9}
    np.testing.assert_allclose(actual, expected, **tolerance, err_msg=name)


def assert_same_result(actual, expected, ignore=("backend",)):
    """Every public field is identical, NaN included. P-values from different backends agree to nine digits."""
    for name in vars(expected):
        value = getattr(expected, name)
        if name.endswith("pvalue") and actual.backend != expected.backend:
            assert_close_pvalues(getattr(actual, name), value, name)
        elif name not in ignore and not name.startswith("_"):
            np.testing.assert_array_equal(getattr(actual, name), value, err_msg=name)
