"""A matrix with its labels and settings, checked and ready to run jobs on."""

import warnings
from typing import Any

from gpuks._engine.distributed import scan_distributed
from gpuks._engine.job import Findings, Job, MissingCellsError, Record, missing_cells_message
from gpuks._engine.scan import scan
from gpuks._engine.settings import Settings
from gpuks._inputs.kinds import is_instance
from gpuks._inputs.labels import read_labels
from gpuks._inputs.matrix import read_matrix

# Sorting one column needs at least this many bytes a row.
LEAST_BYTES_PER_ROW = 16


def _warn_if_misaligned(X: Any, labels: Any) -> None:
    if is_instance(X, "pandas", "DataFrame") and is_instance(labels, "pandas", "Series"):
        rows, labelled = X.index, labels.index
        if not rows.equals(labelled) and rows.is_unique and labelled.is_unique and rows.isin(labelled).all():
            warnings.warn(
                "X and labels have the same index in different orders, and are matched by position; "
                "pass labels.loc[X.index] to match them by index",
                stacklevel=4,
            )


class Study:
    def __init__(self, X: Any, labels: Any, settings: Settings) -> None:
        self.settings = settings
        self.matrix = read_matrix(X)
        if isinstance(labels, str) and is_instance(X, "anndata", "AnnData"):
            labels = obs_column(X, labels)
        n_rows = self.matrix.shape[0]
        self.groups, self.labels = read_labels(labels, n_rows, settings.allow_missing)
        _warn_if_misaligned(X, labels)
        if settings.memory_budget() < LEAST_BYTES_PER_ROW * n_rows:
            raise ValueError(
                f"max_memory is {settings.memory_budget():,} bytes, too little for even one column of "
                f"{n_rows:,} rows; allow at least {LEAST_BYTES_PER_ROW * n_rows:,}"
            )

    def run(self, job: Job[Record]) -> Findings[Record]:
        try:
            if self.matrix.dask_array is not None:
                return scan_distributed(self.matrix.dask_array, job, self.settings)
            return scan(self.matrix, job, self.settings)
        except MissingCellsError as error:
            column, count = error.args
            raise ValueError(missing_cells_message(self.matrix.feature_names.item(column), count)) from None


def obs_column(adata: Any, name: str) -> Any:
    if name not in adata.obs.columns:
        raise ValueError(f"obs has no column {name!r}; it has {', '.join(map(repr, adata.obs.columns)) or 'none'}")
    return adata.obs[name]
