"""The one way in from files."""

import warnings
from collections import Counter

from gpuks._cli.files.dataset import Dataset, Request
from gpuks._cli.files.formats import find_format
from gpuks._cli.files.from_matrix import dataset_from_h5ad, dataset_from_npy
from gpuks._cli.files.from_table import dataset_from_table
from gpuks._cli.files.table import listed


def load(request: Request) -> Dataset:
    kind = find_format(request.data)
    if request.labels is None and request.label_column is None:
        raise ValueError("say where the labels are: --label-column NAME, --labels FILE, or both")
    if kind != "h5ad" and (request.layer is not None or request.use_raw):
        raise ValueError("--layer and --use-raw apply to h5ad files only")
    if kind != "xlsx" and request.reading.sheet is not None:
        raise ValueError("--sheet applies to xlsx files only")
    if kind in ("npy", "h5ad") and (request.ignored or request.id_column is not None):
        raise ValueError("--ignore-column and --id-column apply to tables only")
    dataset = {"npy": dataset_from_npy, "h5ad": dataset_from_h5ad}.get(kind, dataset_from_table)(request)
    if repeated := [name for name, count in Counter(dataset.feature_names).items() if count > 1]:
        warnings.warn(f"some features share a name, and are all screened: {listed(repeated)}", stacklevel=1)
    if str(dataset.feature_names[-1]).lower() in ("total", "grand total", "sum"):
        warnings.warn(
            f"{dataset.feature_names[-1]!r} is screened as a feature; remove it if it is a total",
            stacklevel=1,
        )
    return dataset
