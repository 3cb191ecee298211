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
from gpuks._cli.files.load import input_paths, load
from gpuks._cli.wording import SMALLEST_FLOAT, in_flags, log10_adjusted, printable, pvalue_text
from gpuks._engine.settings import Settings
from gpuks._inputs.labels import object_array
from gpuks._inputs.matrix import read_matrix
from gpuks._inputs.take import row_bands, take_columns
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
REDUCED_CELLS_AT_ONCE = 1 << 18
PLOTTED_FEATURES = 3
PLOTTED_MARKERS = 8


def _demo_dataset() -> Dataset:
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    report = ["Breast Cancer Wisconsin (Diagnostic), as shipped with scikit-learn: measurements of cell nuclei."]
    return Dataset(data.data, data.target_names[data.target], data.feature_names.tolist(), None, report)


def _request(args: Namespace) -> Request:
    return Request(
        data=args.data,
        labels=args.labels,
        label_column=args.label_column,
        features_in_rows=args.features_in_rows,
        id_column=args.id_column,
        ignored_columns=tuple(args.ignore_column),
        ignored_features=tuple(args.ignore_feature),
        included_features=tuple(args.include_feature),
        layer=args.layer,
        use_raw=args.use_raw,
        reading=Reading(
            args.encoding, args.delimiter, args.decimal, args.sheet, not args.no_header, args.nan_policy == "omit"
        ),
        label_sheet=args.label_sheet,
    )


def _prepare(args: Namespace) -> tuple[Dataset, Any]:
    """Check what can be checked before any work, and read the data. Returns it with its named matrix."""
    request = None if args.command == "demo" else _request(args)
    outputs = {"-o": args.output, "--reduced": args.reduced, "--plot": args.plot}
    output.check_outputs(outputs, [] if request is None else input_paths(request))
    check_count("--show", args.show, least=0)
    if args.plot is not None:
        page.check_can_plot()
    dataset = _demo_dataset() if request is None else load(request)
    return dataset, replace(read_matrix(dataset.X), names=object_array(dataset.feature_names))


def _feature_frame(dataset: Dataset, columns: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    names = [dataset.feature_names[j] for j in columns]
    return pd.DataFrame(values.astype(values.dtype.newbyteorder("="), copy=False), columns=names)


def _reduced(dataset: Dataset, kept: np.ndarray, budget: int) -> Iterator[pd.DataFrame]:
    top = 0
    for values in row_bands(dataset.X, kept, REDUCED_CELLS_AT_ONCE, budget):
        if values.dtype == np.float64 and (np.abs(values) < 1e15).all() and (values == values.round()).all():
            values = values.astype(np.int64)  # counts stay counts
        frame = _feature_frame(dataset, kept, values)
        if dataset.sample_names is not None:
            frame.insert(0, "sample", dataset.sample_names[top : top + len(values)], allow_duplicates=True)
        top += len(values)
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
        values = take_columns(dataset.X, plotted)
        values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
        page.write_page(path, _feature_frame(dataset, plotted, values), dataset.labels, result)

    budget = Settings(max_memory=args.max_memory).memory_budget()
    output.write_all(
        [
            (args.output, lambda path: output.write_frames([table], path)),
            (args.reduced, lambda path: output.write_frames(_reduced(dataset, kept, budget), path)),
            (args.plot, draw),
        ]
    )
    piped = output.STANDARD_OUTPUT in (args.output, args.reduced)
    print(*map(printable, [*dataset.report, "", *text]), sep="\n", file=sys.stderr if piped else sys.stdout)


def _shown(table: pd.DataFrame, columns: list[str], result: Any, correction: str) -> list[str]:
    """A few rows of the result's frame, for the terminal. P-values that underflow are shown from their logarithms."""
    if table.empty:
        return []
    shown = table[[name for name in columns if name in table and table[name].notna().any()]].copy()
    for name in shown.columns.intersection(["group", "feature"]):
        shown[name] = [printable(str(value)) for value in shown[name]]
    if "pvalue" in shown:
        shown["pvalue"] = list(map(pvalue_text, table["pvalue"], table["log10_pvalue"]))
    if "adjusted_pvalue" in shown:
        # Each group of `markers` is corrected on its own.
        families, logs = np.atleast_2d(result.log10_pvalue), np.full(len(table), np.nan)
        family, place = np.divmod(table.index.to_numpy(), families.shape[1])
        underflows = table["adjusted_pvalue"].to_numpy() < SMALLEST_FLOAT
        for own in np.unique(family[underflows]):
            rows = underflows & (family == own)
            logs[rows] = log10_adjusted(families[own], correction, place[rows])
        shown["adjusted_pvalue"] = list(map(pvalue_text, table["adjusted_pvalue"], logs))
    return ["", *shown.to_string(index=False, float_format=lambda value: f"{value:.3g}").split("\n")]


def run_screen(args: Namespace) -> None:
    Rule.checked(args.alpha, args.correction, args.threshold, args.top_k, args.label_error)
    if args.stability is not None:
        check_count("--stability", args.stability, MAX_BOOTSTRAPS)
    dataset, matrix = _prepare(args)
    options = {name: getattr(args, name) for name in _COMPUTING + _RULE}
    result = gpuks.screen(matrix, dataset.labels, **options)
    # The table takes the place of the summary's last line.
    table, text = result.to_frame(), [in_flags(line) for line in str(result).splitlines()[:-1]]
    if args.stability is not None:
        stability = gpuks.stability(matrix, dataset.labels, n_bootstraps=args.stability, **options)
        table["stability"] = stability.frequency
        text += str(stability).splitlines()[:-1]
    table = table.iloc[result.ranking]
    columns = ["feature", "statistic", "pvalue", "adjusted_pvalue", "selected", "stability"]
    text += _shown(table.head(args.show), columns, result, args.correction)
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
        result,
        args.correction,
    )
    leaders = pd.unique(order[:, : -(-PLOTTED_FEATURES // len(order))].ravel())[:PLOTTED_MARKERS]
    _finish(args, dataset, result, table.iloc[places.ravel()], np.flatnonzero(selected.any(axis=0)), leaders, text)
