"""`--match-depth` and `--normalise`, which change the values on their way to the tests."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from gpuks._calls.match_depth import matched
from gpuks._cli.files.dataset import Dataset
from gpuks._engine.settings import Settings
from gpuks._engine.subsets import rows_of_subsets
from gpuks._inputs.blocks import Matrix
from gpuks._inputs.counts import NORMALISED_TOTAL, normalised
from gpuks._inputs.labels import read_labels
from gpuks._inputs.sampling import read_row_codes
from gpuks._options import read_seed


def prepare_counts(args: Namespace, dataset: Dataset, matrix: Matrix, by: Any) -> tuple[Dataset, Matrix]:
    """The matrix as it is tested, and the dataset with that and a report of what was done."""
    if not (args.match_depth or args.normalise):
        return dataset, matrix
    settings, report = Settings(args.nan_policy, max_memory=args.max_memory), list(dataset.report)
    n_rows, budget = matrix.shape[0], settings.memory_budget()
    if args.match_depth:
        groups = read_labels(dataset.labels, n_rows, settings.allow_missing)[0]
        subsets = (
            [groups.rows]
            if by is None
            else rows_of_subsets(groups, read_row_codes(by, "by", n_rows, settings.allow_missing)[0])
        )
        matrix, discarded = matched(matrix, groups, subsets, read_seed(args.random_state), budget)
        within = "" if by is None else " within each subset"
        report.append(f"Matched the groups' depths{within}, which discards {discarded:.0%} of the counts.")
    if args.normalise:
        matrix = normalised(matrix, budget)
        report.append(f"Normalised each sample to a total of {NORMALISED_TOTAL:,}, and took log1p.")
    return replace(dataset, report=report, changed=matrix), matrix
