"""`screen`, `markers` and `demo`: read, compute, write, and say what happened."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import gpuks
from gpuks._cli import output, page
from gpuks._cli.files.dataset import Dataset, Request
from gpuks._cli.files.formats import Reading
from gpuks._cli.files.load import load
from gpuks._inputs.labels import object_array
from gpuks._inputs.matrix import read_matrix
from gpuks._inputs.take import take_columns
from gpuks._limits import MAX_BOOTSTRAPS
from gpuks._options import check_count, check_fraction
from gpuks._selection.corrections import snap_to_level
from gpuks._selection.rules import Rule

_COMPUTING = (
    "correction",
    "method",
    "n_permutations",
    "random_state",
    "nan_policy",
    "backend",
    "n_jobs",
    "max_memory",
    "progress",
)
_RULE = ("alpha", "threshold", "top_k", "label_error")
REDUCED_CELLS_AT_ONCE = 1 << 20
PLOTTED_FEATURES = 3
PLOTTED_MARKERS = 8


def _demo_dataset() -> Dataset:
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    report = ["Breast Cancer Wisconsin (Diagnostic), as shipped with scikit-learn: measurements of cell nuclei."]
    return Dataset(data.data, data.target_names[data.target], data.feature_names.tolist(), None, report)


def _prepare(args: Namespace) -> tuple[Dataset, Any]:
    """Check what can be checked before any work, and read the data. Returns it with its named matrix."""
    inputs = getattr(args, "data", None), getattr(args, "labels", None)
    output.check_outputs({"-o": args.output, "--reduced": args.reduced, "--plot": args.plot}, inputs)
    check_count("--show", args.show, least=0)
    if args.plot is not None:
        page.check_can_plot()
    if args.command == "demo":
        dataset = _demo_dataset()
    else:
        reading = Reading(args.encoding, args.delimiter, args.decimal, args.sheet, not args.no_header)
        request = Request(
            args.data,
            args.labels,
            args.label_column,
            args.features_in_rows,
            args.id_column,
            tuple(args.ignore_column),
            args.layer,
            args.use_raw,
            args.nan_policy == "omit",
            reading,
            args.label_sheet,
        )
        dataset = load(request)
    return dataset, replace(read_matrix(dataset.X), names=object_array(dataset.feature_names))


def _feature_frames(dataset: Dataset, columns: np.ndarray, cells_at_once: int) -> Iterator[pd.DataFrame]:
    """These columns with their names, a band of rows at a time."""
    values, names = take_columns(dataset.X, columns), [dataset.feature_names[j] for j in columns]
    values = values.tocsr() if hasattr(values, "tocsr") else values
    step = cells_at_once // max(columns.size, 1) + 1
    for top in range(0, values.shape[0], step):
        band = values[top : top + step]
        band = band.toarray() if hasattr(band, "toarray") else np.asarray(band)
        yield pd.DataFrame(band.astype(band.dtype.newbyteorder("=")), pd.RangeIndex(top, top + len(band)), names)


def _reduced(dataset: Dataset, kept: np.ndarray) -> Iterator[pd.DataFrame]:
    for frame in _feature_frames(dataset, kept, REDUCED_CELLS_AT_ONCE):
        values = frame.to_numpy()
        if values.dtype == np.float64 and (np.abs(values) < 1e15).all() and (values == values.round()).all():
            frame = frame.astype(np.int64)  # counts stay counts
        if dataset.sample_names is not None:
            frame.insert(0, "sample", dataset.sample_names[frame.index.start : frame.index.stop], allow_duplicates=True)
        yield frame


def _finish(
    args: Namespace,
    dataset: Dataset,
    result: Any,
    table: pd.DataFrame,
    kept: np.ndarray,
    plotted: np.ndarray,
    text: list[str],
) -> None:
    def draw(path: Any) -> None:
        page.write_page(path, next(_feature_frames(dataset, plotted, sys.maxsize // 2)), dataset.labels, result)

    output.write_all(
        [
            (args.output, lambda path: output.write_frames([table], path)),
            (args.reduced, lambda path: output.write_frames(_reduced(dataset, kept), path)),
            (args.plot, draw),
        ]
    )
    piped = output.STANDARD_OUTPUT in (args.output, args.reduced)
    print(output.printable("\n".join([*dataset.report, "", *text])), file=sys.stderr if piped else sys.stdout)


def _shown(table: pd.DataFrame, columns: list[str]) -> list[str]:
    """A few rows for the terminal. A p-value that underflows is shown from its logarithm."""
    if table.empty:
        return []
    shown = table[[name for name in columns if name in table and table[name].notna().any()]].copy()
    if "pvalue" in shown:
        pairs = zip(table["pvalue"], table["log10_pvalue"], strict=True)
        shown["pvalue"] = [
            f"{10 ** (log % 1):.2f}e{log // 1:.0f}" if pvalue == 0 else f"{pvalue:.3g}" for pvalue, log in pairs
        ]
    return ["", shown.to_string(index=False, float_format=lambda value: f"{value:.3g}")]


def run_screen(args: Namespace) -> None:
    Rule.checked(args.alpha, args.correction, args.threshold, args.top_k, args.label_error)
    if args.stability is not None:
        check_count("--stability", args.stability, MAX_BOOTSTRAPS)
    dataset, matrix = _prepare(args)
    options = {name: getattr(args, name) for name in _COMPUTING + _RULE}
    result = gpuks.screen(matrix, dataset.labels, **options)
    # The table takes the place of the summary's last line.
    table, text = result.to_frame(), str(result).splitlines()[:-1]
    if args.stability is not None:
        stability = gpuks.stability(matrix, dataset.labels, n_bootstraps=args.stability, **options)
        table["stability"] = stability.frequency
        text += str(stability).splitlines()[:-1]
    table = table.iloc[result.ranking]
    text += _shown(
        table.head(args.show), ["feature", "statistic", "pvalue", "adjusted_pvalue", "selected", "stability"]
    )
    _finish(args, dataset, result, table, result.selected, result.ranking[:PLOTTED_FEATURES], text)


def run_markers(args: Namespace) -> None:
    check_fraction("alpha", args.alpha)
    dataset, matrix = _prepare(args)
    options = {name: getattr(args, name) for name in _COMPUTING}
    result = gpuks.markers(matrix, dataset.labels, reference=args.reference, groups=args.groups, **options)
    selected = snap_to_level(result.adjusted_pvalue, args.alpha) <= args.alpha
    order = np.argsort(-result.sign * result.statistic, axis=1, kind="stable")
    table = result.to_frame()
    table.insert(table.columns.get_loc("adjusted_pvalue") + 1, "selected", selected.ravel())
    places = order + order.shape[1] * np.arange(len(order))[:, None]

    counts = ", ".join(f"{group} {count:,}" for group, count in zip(result.groups, selected.sum(axis=1), strict=True))
    text = [
        *str(result).splitlines()[:2],
        f"Kept at level {args.alpha:g} ({args.correction}), by group: {counts}.",
    ]
    text += _shown(
        table.iloc[places[:, : args.show].ravel()],
        ["group", "feature", "statistic", "sign", "pvalue", "adjusted_pvalue"],
    )
    leaders = pd.unique(order[:, : -(-PLOTTED_FEATURES // len(order))].ravel())[:PLOTTED_MARKERS]
    _finish(args, dataset, result, table.iloc[places.ravel()], np.flatnonzero(selected.any(axis=0)), leaders, text)
