"""The one way in from files."""

import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from gpuks._cli.files import containers, sparse_text
from gpuks._cli.files.dataset import Annotated, Dataset, Request
from gpuks._cli.files.from_matrix import dataset_from_matrix
from gpuks._cli.files.from_table import dataset_from_table
from gpuks._cli.files.recognition import WORKBOOKS, Format, find_format
from gpuks._cli.files.table import listed

_MATRICES: dict[Format, Callable[[Request], Annotated]] = {
    "npy": containers.open_npy,
    "hdf5": containers.open_hdf5,
    "zarr": containers.open_zarr,
    "mtx": sparse_text.read_matrix_market,
    "libsvm": sparse_text.read_libsvm,
}
_TOTALS = ("total", "grand total", "sum")


def input_paths(request: Request) -> list[Path]:
    """All that is read: files, and folders that are one store."""
    is_mtx = find_format(request.data) == "mtx"
    data = sparse_text.matrix_market_files(request.data).values() if is_mtx else [request.data]
    return [*data, *filter(None, [request.labels])]


def load(request: Request) -> Dataset:
    kind = find_format(request.data)
    if request.labels is None and request.label_column is None and kind != "libsvm":
        raise ValueError("say where the labels are: --label-column NAME, --labels FILE, or both")
    if kind not in ("hdf5", "zarr") and (request.layer is not None or request.use_raw):
        raise ValueError("--layer and --use-raw apply to HDF5 and Zarr files only")
    if kind not in WORKBOOKS and request.options.sheet is not None:
        raise ValueError("--sheet applies to Excel workbooks only")
    if kind in _MATRICES and (request.long_columns or request.options.header_row or request.options.missing_words):
        raise ValueError("--feature-column, --header-row and --missing apply to tables only; leave them out")
    try:
        if kind in _MATRICES:
            dataset = dataset_from_matrix(_MATRICES[kind](request), request)
        else:
            dataset = dataset_from_table(request)
    except MemoryError:
        is_streamed = kind in ("npy", "hdf5", "zarr")
        advice = "" if is_streamed else "; this format is read whole, whereas .npy and h5ad are streamed"
        raise ValueError(f"out of memory while reading {request.data}{advice}") from None
    if not dataset.feature_names:
        raise ValueError(f"{request.data} has no features to screen. " + " ".join(dataset.report[1:-1]))
    if repeated := [name for name, count in Counter(dataset.feature_names).items() if count > 1]:
        warnings.warn(f"some features share a name: {listed(repeated)}; --id-column chooses others", stacklevel=1)
    if str(last := dataset.feature_names[-1]).lower() in _TOTALS:
        warnings.warn(f"{last!r} is screened as a feature; if it is a total, use --ignore-feature", stacklevel=1)
    # A line of totals lacks a label, but it has a number for a target.
    if request.continuous and dataset.sample_names and (last := dataset.sample_names[-1]).lower() in _TOTALS:
        warnings.warn(f"{last!r} is taken as a sample; if it is a total, remove it", stacklevel=1)
    return dataset
