"""A study for each subset of the rows. They share one matrix, in which the other rows take no part."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from gpuks._design import Sampling, recoded
from gpuks._engine.study import Study
from gpuks._groups import Groups
from gpuks._inputs.centring import Centring
from gpuks._inputs.sampling import unplaced_rows


def rows_of_subsets(groups: Groups, codes: np.ndarray, sampling: Sampling | None) -> Iterator[np.ndarray]:
    """For each code, ascending: its rows that have a label and a place in the design."""
    takes_part = (groups.codes < groups.count) & (codes >= 0)
    rows = np.flatnonzero(takes_part if sampling is None else takes_part & ~unplaced_rows(sampling))
    sizes = np.bincount(codes[rows], minlength=codes.max() + 1)
    return iter(np.split(rows[np.argsort(codes[rows], kind="stable")], sizes.cumsum()[:-1]))


def study_of_rows(whole: Study, rows: np.ndarray, sampling: Sampling | None) -> tuple[Study, np.ndarray]:
    """With only the groups that these rows have, and those groups' codes in `whole`, which has no design."""
    present, places = recoded(whole.groups.codes[rows].astype(np.intp))
    codes = np.full(whole.groups.codes.size, present.size, np.uint16)
    codes[rows] = places
    study = copy(whole)
    vars(study).pop("is_plain", None)
    study.groups, study.labels, study.sampling = Groups(codes, present.size), whole.labels[present], sampling
    return study, present


def centre_within(whole: Study, subsets: list[Study]) -> None:
    """No two subsets share a row, so centring the matrix once centres each as if it were alone."""
    blocks = np.full(whole.groups.codes.size, -1)
    for study in subsets:
        if (centring := study.settings.centring) is not None:
            rows = study.groups.rows
            blocks[rows] = centring.blocks[rows] + blocks.max() + 1
    if blocks.max() >= 0:
        whole.settings = replace(whole.settings, centring=Centring(blocks))
