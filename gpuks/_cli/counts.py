"""`--match-depth` and `--normalise`, which change the values on their way to the tests."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from gpuks._calls.match_depth import comparison_blocks, matched
from gpuks._cli.files.dataset import Dataset
from gpuks._engine.settings import Settings
from gpuks._inputs.blocks import Matrix
from gpuks._inputs.counts import NORMALISED_TOTAL, normalised
from gpuks._inputs.labels import read_labels
from gpuks._options import read_seed

_BLOCKS = {"strata": "stratum", "subjects": "paired subject", "by": "subset"}


def prepare_counts(args: Namespace, dataset: Dataset, matrix: Matrix, design: dict[str, Any]) -> tuple[Dataset, Matrix]:
    """The matrix as it is tested, and the dataset with that and a report of what was done."""
    if not (args.match_depth or args.normalise):
        return dataset, matrix
    settings, report = Settings(args.nan_policy, max_memory=args.max_memory), list(dataset.report)
    n_rows, budget = matrix.shape[0], settings.memory_budget()
    if args.match_depth:
        groups = read_labels(dataset.labels, n_rows, settings.allow_missing)[0]
        blocks = comparison_blocks(groups, settings.allow_missing, *map(design.get, _BLOCKS))
        matrix, discarded = matched(matrix, groups, blocks, read_seed(args.random_state), budget)
        named = [noun for option, noun in _BLOCKS.items() if option in design]
        within = f" within each {' and '.join(named)}" if named else ""
        report.append(f"Matched the groups' depths{within}, which discards {discarded:.0%} of the counts.")
    if args.normalise:
        matrix = normalised(matrix, budget)
        report.append(f"Normalised each sample to a total of {NORMALISED_TOTAL:,}, and took log1p.")
    return replace(dataset, report=report, changed=matrix), matrix
