"""The strata and subjects of the rows, checked against their labels."""

from typing import Any

import numpy as np

from gpuks._design import Design, Sampling, recoded
from gpuks._groups import Groups
from gpuks._inputs.labels import factorize

_ONE_OF = {"by": "subset", "strata": "stratum", "subjects": "subject"}
# A subject's rows in another group look like strays if they are under this share of its rows.
STRAY_SHARE = 0.05


def read_row_codes(column: Any, name: str, n_rows: int, allow_missing: bool) -> tuple[np.ndarray, np.ndarray]:
    """A code for each row, which is -1 where its value is missing, and the name of each code."""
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
        (None, None) if column is None else read_row_codes(column, name, n_rows, allow_missing)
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


def count_strays(groups: Groups, sampling: Sampling) -> int:
    """The subjects that are paired only by a few rows, with a label that nearly all rows of another subject have."""
    if sampling.subjects is None:
        return 0
    subjects = sampling.subjects[groups.rows].astype(np.int64)
    units, unit_of_row = recoded(subjects * groups.count + groups.codes[groups.rows])
    owners, labels = np.divmod(units, groups.count)
    shares = np.bincount(unit_of_row) / np.bincount(subjects)[owners]
    is_main = shares > 1 - STRAY_SHARE
    return np.unique(owners[~is_main & np.isin(owners, owners[is_main]) & np.isin(labels, labels[is_main])]).size


def centring_blocks(groups: Groups, sampling: Sampling) -> np.ndarray:
    """For each row: a code of its stratum and, if that has several groups of its subject, of the subject; else -1."""
    rows, out = groups.rows, np.full(groups.codes.size, -1)
    keys = sampling.strata[rows].astype(np.int64)
    if sampling.subjects is not None:
        pieces = recoded(sampling.subjects[rows].astype(np.int64) * (keys.max() + 1) + keys)[1]
        keys = np.where(_varies(groups.codes[rows], pieces)[pieces], keys.max() + 1 + pieces, keys)
    out[rows] = recoded(keys)[1]
    return out


def check_centring(design: Design, blocks: np.ndarray) -> None:
    """Unpaired units are exchanged with each other, so they must have had the same median taken off."""
    rows = np.flatnonzero(design.unit_of_row < design.block_sizes[: design.block_sizes.size - design.n_paired].sum())
    if rows.size and _varies(blocks[rows], design.blocks[design.unit_of_row[rows]]).any():
        raise ValueError(
            "centre=True cannot be used here: some subjects have several groups, and are centred on their own rows, "
            "but have only one side of a comparison, and so are compared with other subjects. Keep only the rows of "
            "the groups to be compared, or leave out centre=True"
        )


def check_testable(design: Design, labels: np.ndarray) -> None:
    """Every arrangement of single units only renames the groups."""
    if (design.group_units == 1).all():
        raise ValueError(
            f"nothing can be tested: each group, such as {labels.item(0)!r}, is a single subject, so a difference "
            "between groups cannot be told from one between subjects. More are needed; without subjects, a p-value "
            "speaks of these alone"
        )
