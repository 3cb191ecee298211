"""The strata and subjects of the rows, checked against their labels."""

from typing import Any

import numpy as np

from gpuks._design import Design, Sampling
from gpuks._groups import Groups
from gpuks._inputs.labels import factorize

_ONE_OF = {"strata": "stratum", "subjects": "subject"}


def _read_column(column: Any, name: str, n_rows: int, allow_missing: bool) -> tuple[np.ndarray, np.ndarray]:
    try:
        codes, names = factorize(column)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("labels", name, 1).replace("one label", "one value")) from None
    if codes.size != n_rows:
        raise ValueError(f"X has {n_rows:,} rows but {name} has {codes.size:,} values; pass one for each row")
    if (missing := np.flatnonzero(codes < 0)).size and not allow_missing:
        raise ValueError(
            f"the {_ONE_OF[name]} of row {missing[0]} is missing ({missing.size:,} in all); "
            'pass nan_policy="omit" to drop such rows'
        )
    if missing.size == n_rows:
        raise ValueError(f"every row's {_ONE_OF[name]} is missing")
    return codes.astype(np.int32), names


def read_sampling(strata: Any, subjects: Any, n_rows: int, allow_missing: bool) -> Sampling | None:
    """A missing stratum or subject has the code -1."""
    if strata is None and subjects is None:
        return None
    by_stratum, by_subject = (
        (None, None) if column is None else _read_column(column, name, n_rows, allow_missing)
        for name, column in [("strata", strata), ("subjects", subjects)]
    )
    codes = np.zeros(n_rows, np.int32) if by_stratum[0] is None else by_stratum[0]
    return Sampling(codes, by_subject[0], by_stratum[1], by_subject[1])


def unplaced_rows(sampling: Sampling) -> np.ndarray:
    """Whether each row lacks its stratum or its subject."""
    return (sampling.strata < 0) | (False if sampling.subjects is None else sampling.subjects < 0)


def _varies(values: np.ndarray, within: np.ndarray) -> np.ndarray:
    """For each code of `within`, whether its rows have several values."""
    some = np.zeros(within.max() + 1, values.dtype)
    some[within] = values
    return np.bincount(within, values != some[within]) > 0


def check_sampling(groups: Groups, sampling: Sampling) -> None:
    if sampling.stratum_names is None:
        return
    labels, strata = groups.codes[groups.rows], sampling.strata[groups.rows]
    if not _varies(labels, strata).any():
        raise ValueError(
            f"the labels are wholly confounded with the strata: each of the {np.unique(strata).size:,} holds a single "
            "group, so none has a comparison within it. If they are donors, pass them as subjects, and not as strata"
        )
    if sampling.subjects is not None and sampling.subject_names is not None:
        subjects = sampling.subjects[groups.rows]
        for subject in np.flatnonzero(_varies(strata, subjects) & ~_varies(labels, subjects))[:1]:
            first, second = sampling.stratum_names[np.unique(strata[subjects == subject])[:2]].tolist()
            raise ValueError(
                f"subject {sampling.subject_names.item(subject)!r} has rows in strata {first!r} and {second!r}, but "
                "its label is permuted within one. Give different subjects different names, or merge those strata"
            )


def check_testable(design: Design, labels: np.ndarray) -> None:
    """Every arrangement of single units only renames the groups."""
    if (design.group_units == 1).all():
        raise ValueError(
            f"nothing can be tested: each group, such as {labels.item(0)!r}, is a single subject, so a difference "
            "between groups cannot be told from one between subjects. More are needed; without subjects, a p-value "
            "speaks of these alone"
        )
