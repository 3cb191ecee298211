"""The screen for a continuous target."""

import warnings
from dataclasses import replace

from gpuks._calibration.methods import Calibration, Permutations
from gpuks._calls.ks_test import ks_result
from gpuks._calls.screen import ScreenResult, adjusted_pvalues, select
from gpuks._engine.fused_job import FusedJob
from gpuks._engine.settings import Settings
from gpuks._engine.study import Source, row_column
from gpuks._engine.tail_job import with_far_tail
from gpuks._inputs.annotated import with_layer
from gpuks._inputs.target import FEWEST_SLICES, read_target
from gpuks._options import BackendName, Correction, FusedMethod, Labels, MatrixLike, NanPolicy, Seed, check_choice
from gpuks._public import public
from gpuks._selection.floor import Floor, why_too_high
from gpuks._selection.rules import Rule


def fused_screen(X: MatrixLike, y: Labels, rule: Rule, calibration: Calibration, settings: Settings) -> ScreenResult:
    check_choice("method", calibration.method, FusedMethod)
    source = Source(X, settings)
    target = read_target(row_column(X, y, "y"), source.matrix.shape[0], settings.allow_missing)
    testing = replace(calibration, slicings=target.slicings) if rule.uses_pvalues else None
    job = FusedJob(target, testing, calibration.n_permutations if rule.uses_maxt else 0, calibration.seed)
    findings, most = with_far_tail(source.run(job), source, target, testing), FEWEST_SLICES + len(target.slicings) - 1
    adjusted = adjusted_pvalues(findings, target.cells.rows.size, rule, Permutations(calibration.n_permutations))
    tested = ks_result(findings, source.matrix.feature_names, target.names, job.test_sizes, "pairs")
    line = f"A statistic adds up the gaps for {FEWEST_SLICES} to {most} slices, so it may exceed 1."
    notes = (f"These groups are slices of the target.{f' {line}' if most > FEWEST_SLICES else ''}",)
    cutoff = None if isinstance(rule.threshold, str) else rule.threshold
    return select(replace(tested, _design=notes), adjusted, rule, cutoff, is_plain=False)


@public
def screen_continuous(
    X: MatrixLike,
    y: Labels,
    *,
    alpha: float = 0.05,
    correction: Correction = "bh",
    threshold: float | None = None,
    top_k: int | None = None,
    method: FusedMethod = "auto",
    n_permutations: int = 9999,
    random_state: Seed = 0,
    nan_policy: NanPolicy = "raise",
    backend: BackendName = "auto",
    n_jobs: int | None = None,
    max_memory: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
) -> ScreenResult:
    """Keep the columns whose distributions change with a number, such as age: the fused Kolmogorov filter.

    The rows are cut by their target into 3 slices of equal size, then into 4, and so on up to ceil(ln n). Equal
    targets stay together. A column's statistic is the sum of its usual statistics over these slicings, so it may
    exceed 1. Only the order of the values counts, in `X` and in `y`.

    Parameters
    ----------
    X : matrix of shape (n, p)
        As in `ks_statistic`. At least eight rows are needed.
    y : sequence of n real numbers
        The target or, if `X` is an AnnData, the name of a column of `obs`.
    threshold : float, optional
        Keep the columns whose statistic is strictly above this, and skip the p-values.
    method : {"auto", "permutation", "bound"}
        "auto" permutes, and refines the small p-values by importance sampling. Below 1e-9, it reports a proven upper
        bound.
    nan_policy : {"raise", "omit"}
        "omit" drops the rows without a target, slices the others, and tests each column on the values that it has.
    alpha, correction, top_k, n_permutations, random_state, backend, n_jobs, max_memory, progress, layer
        As in `screen`.

    Returns
    -------
    ScreenResult
        Its `groups`, `pair` and `location` describe the finest slicing.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 50))
    >>> screen_continuous(X, X[:, 7] ** 2 + 0.2 * rng.standard_cauchy(300)).selected
    array([7])
    """
    X = with_layer(X, layer)
    rule = Rule.checked(alpha, correction, threshold, top_k, 0.0, statistic="fused")
    calibration = Calibration.checked(method, n_permutations, random_state, alpha=rule.alpha)
    result = fused_screen(X, y, rule, calibration, Settings(nan_policy, backend, n_jobs, max_memory, progress))
    if result.selected.size == 0 and rule.uses_pvalues and (rule.uses_maxt or method == "permutation"):
        floor = Floor(1, calibration.n_permutations + 1, True, "rows")
        if reason := why_too_high(floor, result.pvalue, rule.alpha, rule.correction, offers_maxt=False):
            warnings.warn(f"no column can be selected: {reason}", stacklevel=2)
    return result
