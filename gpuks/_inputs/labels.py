"""Labels of any hashable kind, turned into group codes."""

import numbers
import sys
from collections.abc import Mapping, Set
from contextlib import suppress
from typing import Any

import numpy as np

from gpuks._groups import Groups
from gpuks._inputs.device import to_host
from gpuks._inputs.kinds import is_arrow_table, is_instance, is_on_device
from gpuks._limits import MAX_GROUPS

# With more distinct labels than this, fractional or all-different labels are taken for measurements.
CONTINUOUS_LEVELS = 20


def object_array(items: Any) -> np.ndarray:
    """A 1-D array of the items as they are, even if they are tuples."""
    return np.fromiter(items, object, len(items))


def label_list(labels: np.ndarray) -> list[Any]:
    """As Python's own values. Dates and durations that those cannot hold, as in nanoseconds, do not become numbers."""
    values: list[Any] = labels.tolist()
    return list(labels) if labels.dtype.kind in "mM" and int in map(type, values) else values


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked:
        return True
    pandas = sys.modules.get("pandas")
    return (pandas is not None and value is pandas.NA) or bool(value != value)


def _tidy(distinct: list[Any]) -> np.ndarray:
    """A plain dtype for the labels if it holds each of them unchanged."""
    kinds = {type(label) for label in distinct}
    if len(kinds) == 1 and issubclass(kinds.pop(), str | numbers.Real | np.generic):
        array = np.array(distinct)
        if array.ndim == 1 and array.tolist() == distinct:
            return array
    return object_array(distinct)


def _factorize_objects(labels: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        distinct = [label for label in dict.fromkeys(labels) if not is_missing(label)]
    except TypeError as error:
        raise TypeError(f"labels must be one hashable value for each row ({error})") from None
    # The order must not depend on the order of the rows, even for labels that cannot be compared.
    distinct.sort(key=lambda label: (type(label).__name__, repr(label)))
    with suppress(TypeError):
        distinct = sorted(distinct)
    code_of = {label: code for code, label in enumerate(distinct)}
    return np.array([code_of.get(label, -1) for label in labels], np.int64), _tidy(distinct)


def _unique_with_codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Small whole numbers are counted, which spares a sort of every row."""
    if values.dtype.kind not in "biu" or not values.size or not 0 <= values.min() <= values.max() < values.size:
        return np.unique(values, return_inverse=True)
    numbers = values.astype(np.intp)
    occurs = np.bincount(numbers) > 0
    return occurs.nonzero()[0].astype(values.dtype), (occurs.cumsum() - 1)[numbers]


def _factorize_array(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels.reshape(-1) if np.ma.isMaskedArray(labels) else np.asarray(labels).reshape(-1)
    if labels.ndim != 1:
        raise ValueError(f"labels must be one-dimensional, one for each row; got shape {labels.shape}")
    if labels.dtype.kind in "OT":
        return _factorize_objects(labels.tolist())
    if labels.dtype.kind in "biuUS" and type(labels) is np.ndarray:
        return _unique_with_codes(labels)[::-1]
    values = np.ma.getdata(labels)
    present = ~np.ma.getmaskarray(labels) & (values == values)
    codes = np.full(labels.size, -1)
    distinct, codes[present] = _unique_with_codes(values[present])
    return codes, distinct


def _is_categorical(labels: Any) -> bool:
    return hasattr(getattr(labels, "dtype", None), "categories") and hasattr(labels.dtype, "ordered")


def as_plain_labels(labels: Any) -> Any:
    """Lazy and device columns are read, and categories in an order of their own become those of pandas."""
    if isinstance(labels, np.ndarray):
        return labels
    if is_on_device(labels):
        return to_host(labels)
    if is_instance(labels, "xarray", "DataArray"):
        values = labels.compute().data
        return getattr(values, "array", values)  # xarray wraps the extension arrays of pandas
    if is_arrow_table(labels) and labels.num_columns == 1:
        labels = labels.column(0)
    if is_instance(labels, "pyarrow", "Array", "ChunkedArray"):
        return labels.to_pandas() if getattr(labels.type, "ordered", False) else labels.to_pylist()
    if is_instance(labels, "polars", "DataFrame") and labels.width == 1:
        labels = labels.to_series()
    if is_instance(getattr(labels, "dtype", None), "polars", "Enum"):
        import pandas as pd

        return pd.Categorical(labels.to_list(), labels.dtype.categories.to_list())
    return labels


def factorize(labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """A code for each row, -1 where the label is missing, and the labels in use: sorted, or in category order."""
    labels = as_plain_labels(labels)
    if (
        labels is None
        or isinstance(labels, str | bytes | Mapping | Set)
        or not (hasattr(labels, "__iter__") or hasattr(labels, "__array__"))
    ):
        raise TypeError(f"labels must be a sequence with one label for each row, not {type(labels).__name__}")
    if _is_categorical(labels):
        used = getattr(labels, "array", labels).remove_unused_categories()
        return used.codes.astype(np.int64), _tidy(used.categories.tolist())
    if hasattr(labels, "columns"):
        if labels.shape[1] != 1:
            raise ValueError(f"labels must be a single column; got {labels.shape[1]} columns")
        return factorize(labels[labels.columns[0]])
    if hasattr(labels, "to_list") and not isinstance(getattr(labels, "dtype", None), np.dtype):
        return _factorize_objects(labels.to_list())  # nullable and polars columns, without a cast to float
    if hasattr(labels, "__array__"):
        return _factorize_array(np.asanyarray(labels))
    labels = list(labels)
    if labels and all(isinstance(label, list) and len(label) == 1 for label in labels):
        labels = [label[0] for label in labels]
    return _factorize_objects(labels)


def _looks_continuous(distinct: np.ndarray, n_rows: int) -> bool:
    if distinct.size == n_rows > CONTINUOUS_LEVELS:
        return True
    if distinct.size <= min(CONTINUOUS_LEVELS, max(n_rows // 2, 2)):
        return False
    values = distinct.tolist()
    return all(isinstance(value, numbers.Real) for value in values) and any(value % 1 > 0 for value in values)


def read_labels(
    labels: Any, n_rows: int, allow_missing: bool, dropped: np.ndarray | None = None
) -> tuple[Groups, np.ndarray]:
    """The group code of each row, and the label of each code. Rows marked as `dropped` count as unlabelled."""
    labels = as_plain_labels(labels)
    codes, distinct = factorize(labels)
    if codes.size != n_rows:
        raise ValueError(
            f"X has {n_rows:,} rows but there are {codes.size:,} labels; X must be samples by features, "
            "with one label for each row"
        )
    if dropped is not None and dropped.any():
        codes[dropped] = -1
        used, codes[codes >= 0] = np.unique(codes[codes >= 0], return_inverse=True)
        distinct = distinct[used]
    missing = (codes < 0).nonzero()[0]
    if missing.size and not allow_missing:
        raise ValueError(
            f"the label of row {missing[0]} is missing ({missing.size:,} in all); "
            'pass nan_policy="omit" to drop such rows'
        )
    if distinct.size < 2:
        found = f"only one group, {label_list(distinct)[0]!r}" if distinct.size else "no group, as all are missing"
        raise ValueError(f"the labels have {found}; at least two groups are needed")
    if distinct.size > MAX_GROUPS:
        raise ValueError(
            f"the labels have {distinct.size:,} groups, and the limit is {MAX_GROUPS:,}; "
            "if they are a continuous target, use screen_continuous"
        )
    if not _is_categorical(labels) and _looks_continuous(distinct, n_rows - missing.size):
        raise ValueError(
            f"the labels look like a continuous target or an identifier: {distinct.size:,} distinct values in "
            f"{n_rows:,} rows; use screen_continuous for a target, bin them into groups"
            ", or pass a pandas.Categorical if they are groups"
        )
    codes[missing] = distinct.size
    return Groups(codes.astype(np.uint16), distinct.size), distinct
