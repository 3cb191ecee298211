"""From a study and a rule to results: the steps that the public calls share."""

import math
import warnings
from typing import Any

import numpy as np

from gpuks._backends.interface import Replicates, TiePatterns
from gpuks._engine.job import Findings, Job
from gpuks._engine.settings import check_choice, check_count, read_seed
from gpuks._engine.study import Study
from gpuks._limits import MAX_PERMUTATIONS
from gpuks._null import corrections, maxt
from gpuks._null.calibration import METHOD_NAMES, METHODS, Calibration
from gpuks._results import KSResult
from gpuks._rules import Rule, rank


def read_calibration(method: Any, n_permutations: Any, random_state: Any, many_contrasts: bool = False) -> Calibration:
    count = check_count("n_permutations", n_permutations, MAX_PERMUTATIONS)
    return Calibration(check_choice("method", method, METHODS), count, read_seed(random_state), many_contrasts)


def job_for(study: Study, rule: Rule, calibration: Calibration) -> Job:
    permutations = Replicates("permutation", study.groups, calibration.seed, calibration.n_permutations)
    return Job(
        study.groups,
        calibration=calibration if rule.uses_pvalues else None,
        permutations=permutations if rule.uses_maxt else None,
    )


def pvalue_fields(findings: Findings) -> dict[str, np.ndarray]:
    """`pvalue`, `log10_pvalue` and `method`, each shaped like the statistics."""
    shape = findings["statistic"].shape
    if "pvalue" not in findings.arrays:
        return {
            "pvalue": np.full(shape, np.nan),
            "log10_pvalue": np.full(shape, np.nan),
            "method": np.full(shape, "none"),
        }
    log10_pvalue = findings["log_pvalue"] / math.log(10) + 0.0
    return {
        "pvalue": findings["pvalue"],
        "log10_pvalue": log10_pvalue,
        "method": METHOD_NAMES[findings["method"]],
    }


def ks_result(findings: Findings, feature_names: np.ndarray, groups: np.ndarray, sizes: np.ndarray) -> KSResult:
    statistic, pair = findings["statistic"][:, 0], groups[findings["pair"][:, 0]]
    if (untested := np.isnan(statistic)).any():
        pair = pair.astype(object)
        pair[untested] = None
    return KSResult(
        statistic=statistic,
        **{name: array[:, 0] for name, array in pvalue_fields(findings).items()},
        pair=pair,
        location=findings["location"],
        feature_names=feature_names,
        groups=groups,
        group_sizes=sizes,
        backend=findings.backend,
    )


def cutoff_for(rule: Rule, findings: Findings, n_groups: int) -> float | None:
    """With missing cells, the DKW radius is that of the smallest group in any tested column."""
    tested = findings["statistic"][:, 0] >= 0
    smallest = findings["smallest_group"][tested].min() if tested.any() else 1
    return rule.cutoff(int(smallest), n_groups, max(int(tested.sum()), 1))


def adjusted_pvalues(findings: Findings, rule: Rule, n_permutations: int) -> np.ndarray:
    statistic = findings["statistic"][:, 0]
    if findings.rises:
        return maxt.adjusted_pvalues(statistic, maxt.join(findings.rises), n_permutations)
    if rule.uses_maxt or not rule.uses_pvalues:
        return np.full(statistic.size, np.nan)
    return rule.adjust(findings["pvalue"][:, 0])


def _smallest_pvalue(sizes: np.ndarray, calibration: Calibration) -> float:
    """The p-value of a column without ties whose statistic is 1."""
    from gpuks._backends.cpu.backend import CpuBackend
    from gpuks._null.policy import Tests, find_pvalues
    from gpuks._threads import Workers

    workers, no_ties = Workers(1), TiePatterns.from_counts(np.empty(0, np.int32), np.zeros(1, np.int64))
    tests = Tests(np.ones(1), sizes[None], np.zeros(1, np.int64), no_ties)
    return float(find_pvalues(tests, calibration, CpuBackend(workers.stop, 0), workers, lambda share: None).pvalue[0])


def why_hopeless(result: KSResult, rule: Rule, calibration: Calibration, cutoff: float | None) -> str | None:
    """Why no column could have been selected, however clearly its groups differed."""
    sizes, n_tested = result.group_sizes, int(np.count_nonzero(result.statistic >= 0))
    rows = f"{sizes.min():,} rows" if sizes.min() > 1 else "1 row"
    smallest = f"the smallest group, {result.groups.item(sizes.argmin())!r}, has {rows}"
    if cutoff is not None and cutoff >= 1:
        return f"the threshold is {cutoff:.3g} and no statistic exceeds 1" + f"; {smallest}" * (rule.threshold == "dkw")
    if not rule.uses_pvalues or n_tested == 0:
        return None
    needed = corrections.easiest_level(rule.alpha, rule.correction, n_tested) * (1 + corrections.LEVEL_TOLERANCE)
    floor = 1 / (calibration.n_permutations + 1)
    if (rule.uses_maxt or calibration.method == "permutation") and floor > needed:
        return (
            f"{calibration.n_permutations:,} permutations give no p-value below {floor:.3g}, and {needed:.3g} is "
            "needed; raise n_permutations" + ("" if rule.uses_maxt else ' or use method="auto"')
        )
    # No pair separates by chance more often than the two smallest groups, so large groups need no exact figure.
    a, b = np.sort(sizes)[:2].tolist()
    log_separated = math.lgamma(a + 1) + math.lgamma(b + 1) - math.lgamma(a + b + 1)
    if log_separated + 2 * math.log(sizes.size) < math.log(needed) - 5 or np.nanmin(result.pvalue) <= needed:
        return None
    if (best := _smallest_pvalue(sizes, calibration)) > needed:
        return (
            f"even groups that do not overlap get p = {best:.3g}, and {needed:.3g} is needed; {smallest}. "
            "Merge or drop tiny groups, or rank with top_k"
        )
    return None


def select(
    result: KSResult, adjusted: np.ndarray, rule: Rule, calibration: Calibration, cutoff: float | None
) -> dict[str, Any]:
    """The fields of a `ScreenResult`."""
    selected = np.flatnonzero(rule.keeps(result.statistic, adjusted, cutoff))
    if selected.size == 0 and (reason := why_hopeless(result, rule, calibration, cutoff)):
        warnings.warn(f"no column can be selected: {reason}", stacklevel=3)
    n_tested = int(np.count_nonzero(result.statistic >= 0))
    verdict = (
        f"Kept {selected.size:,} of {result.statistic.size:,} features ({rule.describe(cutoff)}).\n"
        + rule.false_keeps(selected.size, n_tested, result.group_sizes, cutoff)
    )
    own = {
        "adjusted_pvalue": adjusted,
        "selected": selected,
        "threshold": cutoff,
        "ranking": rank(result.statistic),
    }
    return {**vars(result), **own, "_verdict": verdict}
