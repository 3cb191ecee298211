"""A matrix with its labels and settings, checked and ready to run jobs on."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from gpuks._design import Design, Sampling
from gpuks._engine.distributed import scan_distributed
from gpuks._engine.job import WHY_UNTESTED, Findings, Job, MissingCellsError, Record, missing_cells_message
from gpuks._engine.scan import scan
from gpuks._engine.settings import Settings
from gpuks._inputs.centring import Centring
from gpuks._inputs.kinds import is_instance
from gpuks._inputs.labels import read_labels
from gpuks._inputs.matrix import read_matrix
from gpuks._inputs.sampling import centring_blocks, check_sampling, read_sampling, unplaced_rows
from gpuks._warnings import warn_caller

# Sorting one column needs at least this many bytes a row.
LEAST_BYTES_PER_ROW = 16


def _warn_if_misaligned(X: Any, column: Any, name: str) -> None:
    is_annotated = is_instance(X, "anndata", "AnnData")
    if (is_annotated or is_instance(X, "pandas", "DataFrame")) and is_instance(column, "pandas", "Series"):
        index = "obs_names" if is_annotated else "index"
        rows, labelled = getattr(X, index), column.index
        if not rows.equals(labelled) and rows.is_unique and labelled.is_unique and rows.isin(labelled).all():
            warnings.warn(
                f"X and {name} have the same index in different orders, and are matched by position; "
                f"pass {name}.loc[X.{index}] to match them by index",
                stacklevel=5,
            )


def row_column(X: Any, column: Any, name: str) -> Any:
    """One value for each row, as it was given or from the `obs` column that it names."""
    _warn_if_misaligned(X, column, name)
    return obs_column(X, column) if isinstance(column, str) and is_instance(X, "anndata", "AnnData") else column


def check_centre(centre: bool, sampling: Sampling | None) -> None:
    if centre not in (True, False):
        raise TypeError(f"centre must be True or False; got {centre!r}")
    if centre and sampling is None:
        raise ValueError("centre=True takes off a median within each stratum or subject; pass strata or subjects")


class Source:
    """A matrix that jobs can run on."""

    def __init__(self, X: Any, settings: Settings) -> None:
        self.settings = settings
        self.matrix = read_matrix(X)
        if settings.memory_budget() < LEAST_BYTES_PER_ROW * (n_rows := self.matrix.shape[0]):
            raise ValueError(
                f"max_memory is {settings.memory_budget():,} bytes, too little for even one column of "
                f"{n_rows:,} rows; allow at least {LEAST_BYTES_PER_ROW * n_rows:,}"
            )

    @cached_property
    def omits_cells(self) -> bool:
        """Whether nan_policy="omit" would test a column without its missing cells."""
        return True

    @contextmanager
    def naming_columns(self) -> Iterator[None]:
        try:
            yield
        except MissingCellsError as error:
            column, count = self.matrix.feature_names.item(error.args[0]), error.args[1]
            raise ValueError(missing_cells_message(column, count, self.omits_cells)) from None

    def run(self, job: Job[Record]) -> Findings[Record]:
        with self.naming_columns():
            if self.matrix.dask_array is not None:
                findings = scan_distributed(self.matrix.dask_array, job, self.settings)
            else:
                findings = scan(self.matrix, job, self.settings)
        if count := findings.remarks.n_untested:
            which = (
                "1 column has missing values, and gets"
                if count == 1
                else f"{count:,} columns have missing values, and get"
            )
            warn_caller(f"{which} NaN where subjects have several rows. {WHY_UNTESTED}")
        return findings


class Study(Source):
    def __init__(
        self, X: Any, labels: Any, settings: Settings, strata: Any = None, subjects: Any = None, centre: bool = False
    ) -> None:
        super().__init__(X, settings)
        n_rows, allow_missing = self.matrix.shape[0], settings.allow_missing
        strata, subjects = row_column(X, strata, "strata"), row_column(X, subjects, "subjects")
        self.sampling = read_sampling(strata, subjects, n_rows, allow_missing)
        dropped = unplaced_rows(self.sampling) if self.sampling else None
        self.groups, self.labels = read_labels(row_column(X, labels, "labels"), n_rows, allow_missing, dropped)
        self.apply_design(centre)

    def apply_design(self, centre: bool) -> None:
        """Checks the strata and subjects against the groups, and prepares any centring."""
        if self.sampling is not None:
            check_sampling(self.groups, self.sampling)
        check_centre(centre, self.sampling)
        if centre and self.sampling is not None:
            self.settings = replace(self.settings, centring=Centring(centring_blocks(self.groups, self.sampling)))

    @cached_property
    def design(self) -> Design:
        assert self.sampling is not None
        return Design.of(self.groups, self.sampling)

    @cached_property
    def is_plain(self) -> bool:
        """Whether the rows are the units, all in one block."""
        return self.sampling is None or self.design.block_sizes.tolist() == [self.groups.rows.size]

    @cached_property
    def omits_cells(self) -> bool:
        return self.is_plain or self.design.units_are_rows


def obs_column(adata: Any, name: str) -> Any:
    if name not in adata.obs.columns:
        raise ValueError(f"obs has no column {name!r}; it has {', '.join(map(repr, adata.obs.columns)) or 'none'}")
    return adata.obs[name]
