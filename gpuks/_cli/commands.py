"""`screen`, `markers` and `demo`: read, compute, write, and say what happened."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpuks
from gpuks._calibration.methods import Calibration
from gpuks._calls.markers import find_markers
from gpuks._calls.min_effect import check_rule
from gpuks._calls.results import shown
from gpuks._calls.subsets import plan_comparisons
from gpuks._cli import listing, output, page, tables
from gpuks._cli.arguments import make_parser
from gpuks._cli.counts import prepare_counts
from gpuks._cli.files.dataset import Dataset, Request
from gpuks._cli.files.load import input_paths, load
from gpuks._cli.files.table import TableOptions, tidy
from gpuks._cli.numbering import shown_names, typed_feature, with_columns
from gpuks._cli.wording import in_flags
from gpuks._engine.settings import Settings
from gpuks._inputs.labels import object_array
from gpuks._inputs.masked import only_columns
from gpuks._inputs.matrix import read_matrix
from gpuks._inputs.take import row_bands
from gpuks._limits import MAX_BOOTSTRAPS
from gpuks._options import Scale, check_count, check_fraction
from gpuks._selection.corrections import snap_to_level
from gpuks._selection.rules import Rule, Statistic, rank

_SETTINGS = ("random_state", "nan_policy", "backend", "n_jobs", "max_memory", "progress")
_COMPUTING = ("correction", "method", "n_permutations", *_SETTINGS)
_RULE = ("alpha", "threshold", "top_k")
_OF_GROUPS = ("label_error", "compare")
_OF_SCREEN_ALONE = (*_OF_GROUPS, "min_effect", "stability", "strata_column", "subject_column", "centre")
REDUCED_CELLS_AT_ONCE = 1 << 18
TESTS_AT_ONCE = 1 << 17


def _demo_dataset() -> Dataset:
    from sklearn.datasets import load_breast_cancer

    data = load_breast_cancer()
    report = ["Breast Cancer Wisconsin (Diagnostic), as shipped with scikit-learn: measurements of cell nuclei."]
    return Dataset(data.data, data.target_names[data.target], data.feature_names.tolist(), None, report)


def _design_columns(args: Namespace) -> dict[str, str]:
    named = {"strata": args.strata_column, "subjects": args.subject_column, "by": args.by_column}
    return {option: name for option, name in named.items() if name is not None}


def _design(args: Namespace, dataset: Dataset) -> dict[str, Any]:
    return dict(zip(_design_columns(args), dataset.further, strict=True), centre=args.centre)


def _refuse_beside(args: Namespace, flag: str, others: tuple[str, ...], reason: str) -> None:
    defaults = make_parser().parse_args(["demo"])
    for name in others:
        if getattr(args, name) != getattr(defaults, name):
            raise ValueError(f"--{name.replace('_', '-')} does not apply with {flag}, {reason}")


def _calibration(args: Namespace) -> Calibration:
    is_markers = args.command == "markers"
    return Calibration.checked(
        args.method, args.n_permutations, args.random_state, is_markers, args.alpha, args.min_effect
    )


def _table_options(args: Namespace) -> TableOptions:
    return TableOptions(
        encoding=args.encoding,
        delimiter=args.delimiter,
        decimal=args.decimal,
        sheet=args.sheet,
        allow_missing=args.nan_policy == "omit",
        header_row=0 if args.no_header else args.header_row,
        missing_words=frozenset(tidy(word).lower() for word in args.missing),
    )


def _request(args: Namespace) -> Request:
    long_columns = tuple(name for name in (args.feature_column, args.value_column) if name is not None)
    if long_columns and (len(long_columns) < 2 or args.id_column is None or args.features_in_rows):
        raise ValueError(
            "a long table needs --id-column for its samples, --feature-column and --value-column, "
            "and takes no --features-in-rows"
        )
    if args.sample_pattern is not None and args.labels is None:
        raise ValueError("--sample-pattern needs a sample sheet; give one with --labels, or leave it out")
    return Request(
        data=args.data[0],
        more_data=tuple(args.data[1:]),
        labels=args.labels,
        label_column=args.label_column,
        further_columns=tuple(_design_columns(args).values()),
        continuous=args.continuous,
        features_in_rows=args.features_in_rows,
        id_column=args.id_column,
        long_columns=long_columns,
        sample_pattern=args.sample_pattern,
        ignored_columns=tuple(args.ignore_column),
        ignored_features=tuple(args.ignore_feature),
        included_features=tuple(args.include_feature),
        layer=args.layer,
        use_raw=args.use_raw,
        options=_table_options(args),
        label_sheet=args.label_sheet,
    )


def _prepare(args: Namespace) -> tuple[Dataset, Any]:
    """Check what can be checked before any work, and read the data. Returns it with its named matrix."""
    request = None if args.command == "demo" else _request(args)
    outputs = {"-o": args.output, "--reduced": args.reduced, "--plot": args.plot}
    output.check_outputs(outputs, [] if request is None else input_paths(request))
    if args.show is not None:
        check_count("--show", args.show, least=0)
    if args.plot is not None:
        page.check_can_plot()
    dataset = _demo_dataset() if request is None else load(request)
    matrix = replace(read_matrix(dataset.X), names=object_array(shown_names(dataset)))
    return prepare_counts(args, dataset, matrix, _design(args, dataset))


def _reduced(dataset: Dataset, kept: np.ndarray, budget: int) -> Iterator[pd.DataFrame]:
    top, names, (ascending, places) = 0, [dataset.feature_names[j] for j in kept], np.unique(kept, return_inverse=True)
    bands = (row_bands(part, ascending, REDUCED_CELLS_AT_ONCE, budget) for part in dataset.parts or [dataset.X])
    for values in chain.from_iterable(bands):
        values = values[:, places]
        if values.dtype == np.float64 and (np.abs(values) < 1e15).all() and (values == values.round()).all():
            values = values.astype(np.int64)  # counts stay counts
        frame = pd.DataFrame(values.astype(values.dtype.newbyteorder("="), copy=False), columns=names)
        if dataset.sample_names is not None:
            frame.insert(0, "sample", dataset.sample_names[top : top + len(values)], allow_duplicates=True)
        top += len(values)
        yield frame


def _finish(
    args: Namespace,
    dataset: Dataset,
    table: Iterable[pd.DataFrame],
    kept: np.ndarray,
    draw: Callable[[Path], None],
    text: list[str],
) -> None:
    budget = Settings(max_memory=args.max_memory).memory_budget()
    output.write_all(
        [
            (args.output, lambda path: tables.write_frames((with_columns(part, dataset) for part in table), path)),
            (args.reduced, lambda path: tables.write_frames(_reduced(dataset, kept, budget), path)),
            (args.plot, draw),
        ]
    )
    piped = output.STANDARD_OUTPUT in (args.output, args.reduced)
    print(*map(shown, [*dataset.report, "", *text]), sep="\n", file=sys.stderr if piped else sys.stdout)


def _run_iterative(args: Namespace) -> None:
    unused = *_RULE, *_OF_SCREEN_ALONE, "correction", "method", "n_permutations", "continuous"
    _refuse_beside(args, "--iterative", unused, "which is a search among groups of rows, and makes no test")
    check_count("--iterative", args.iterative)
    dataset, matrix = _prepare(args)
    options = {name: getattr(args, name) for name in _SETTINGS}
    include = [typed_feature(name, dataset) for name in args.start_with]
    result = gpuks.screen_iterative(matrix, dataset.labels, args.iterative, include=include, **options)
    text = [*str(result).splitlines()[:-1], *listing.steps(result, args.show)]

    def draw(path: Path) -> None:
        page.write_page(path, page.iterative_panels(dataset, result))

    table = result.to_frame().assign(residual_gap=result.statistic)
    if args.output is not None:
        # The result's own statistic is that of the residuals. The table's is the feature's, as under any other rule.
        chosen = only_columns(matrix, np.isin(np.arange(matrix.shape[1]), result.selected))
        options.pop("random_state")
        table["statistic"] = gpuks.ks_statistic(chosen, dataset.labels, **options)[result.selected.argsort().argsort()]
    _finish(args, dataset, [table], result.selected, draw, text)


def run_screen(args: Namespace) -> None:
    if args.iterative is not None:
        _run_iterative(args)
        return
    if args.start_with:
        raise ValueError("--start-with needs --iterative")
    if args.continuous:
        _refuse_beside(args, "--continuous", (*_OF_SCREEN_ALONE, "match_depth"), "whose target has no groups")
    statistic: Statistic = "fused" if args.continuous else "design" if _design_columns(args) else "plain"
    rule = Rule.checked(
        args.alpha, args.correction, args.threshold, args.top_k, args.label_error, args.compare, statistic
    )
    check_rule(rule, _calibration(args))
    if args.stability is not None:
        check_count("--stability", args.stability, MAX_BOOTSTRAPS)
        _refuse_beside(args, "--stability", ("min_effect",), "whose replicates are tested for any gap")
    dataset, matrix = _prepare(args)
    options, design = {name: getattr(args, name) for name in _COMPUTING + _RULE}, _design(args, dataset)
    if args.continuous:
        result = gpuks.screen_continuous(matrix, dataset.labels, **options)
    else:
        options |= {name: getattr(args, name) for name in _OF_GROUPS} | design
        result = gpuks.screen(matrix, dataset.labels, min_effect=args.min_effect, **options)
    # The list takes the place of the summary's last line. Only the lines of the verdict name options.
    table, verdict = result.to_frame(), result._verdict.splitlines()
    text = [*map(in_flags, verdict), *str(result).splitlines()[len(verdict) : -1]]
    if args.stability is not None:
        stability = gpuks.stability(matrix, dataset.labels, n_bootstraps=args.stability, **options)
        table.insert(table.columns.get_loc("n_present"), "stability", stability.frequency)
        text += str(stability).splitlines()[:-1]
    text += listing.top_features(result, table, args.show, args.correction)

    def draw(path: Path) -> None:
        panels = (
            page.continuous_panels(dataset, result) if args.continuous else page.screen_panels(dataset, result, design)
        )
        page.write_page(path, panels)

    _finish(args, dataset, [table.iloc[result.ranking]], result.selected, draw, text)


def _table_columns(result: gpuks.MarkersResult, line: int, top: int | None) -> np.ndarray:
    """By falling signed statistic. Against a reference, the top ones are the largest in either direction."""
    order = result._order(line)
    if top is None or result.reference is None:
        return order[:top].copy()
    return order[np.sort(rank(result.statistic[line, order])[:top])]


def _markers_table(
    result: gpuks.MarkersResult, alpha: float, scale: Scale | None, top: int | None
) -> Iterator[pd.DataFrame]:
    """A few groups at a time, so that the whole table never exists."""
    lines, step = np.arange(result.groups.size), max(TESTS_AT_ONCE // result.feature_names[:top].size, 1)
    for start in lines[::step]:
        own = lines[start : start + step]
        places = own[:, None], np.stack([_table_columns(result, line, top) for line in own])
        part = listing.with_fold_changes(result._rows(*places, places), scale)
        selected = snap_to_level(part["adjusted_pvalue"].to_numpy(), alpha) <= alpha
        part.insert(part.columns.get_loc("adjusted_pvalue") + 1, "selected", selected)
        yield part


def run_markers(args: Namespace) -> None:
    check_fraction("alpha", args.alpha)
    if args.top is not None:
        check_count("--top", args.top)
        if args.output is None:
            raise ValueError("--top shortens the table of -o; name a file, or use --show for the printed list")
    if args.normalise and args.scale not in (None, "log1p"):
        raise ValueError(f"--normalise puts the values on the log1p scale; leave out --scale {args.scale}")
    scale: Scale | None = "log1p" if args.normalise else args.scale
    calibration = _calibration(args)
    dataset, matrix = _prepare(args)
    design = _design(args, dataset) | {"alternative": args.alternative}
    settings = Settings(args.nan_policy, args.backend, args.n_jobs, args.max_memory, args.progress)
    comparisons = plan_comparisons(matrix, dataset.labels, settings, calibration, args.groups, args.reference, **design)
    result = find_markers(comparisons, calibration, args.correction, args.alpha)
    counts, kept_for_any = np.zeros(result.groups.size, np.int64), np.zeros(result.feature_names.size, bool)
    for line in range(result.groups.size):
        kept = result._kept(line, args.alpha)
        counts[line] = np.count_nonzero(kept)
        kept_for_any |= kept
    text = [
        *result._heading(),
        f"Kept at level {args.alpha:g} ({args.correction}){listing.kept_by_group(result, counts)}.",
        *listing.top_markers(result, args.show, args.alpha, args.correction, scale),
    ]

    def draw(path: Path) -> None:
        page.write_page(path, page.markers_panels(dataset, result, args.alpha, comparisons))

    _finish(
        args, dataset, _markers_table(result, args.alpha, scale, args.top), np.flatnonzero(kept_for_any), draw, text
    )
