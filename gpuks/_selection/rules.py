"""The selection rules: a level with a correction, a threshold, or the top k."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gpuks import bounds
from gpuks._options import Compare, Correction, Threshold, check_choice, check_count, check_fraction
from gpuks._selection import corrections

_CORRECTION_NAMES = {
    "none": "no correction",
    "bonferroni": "Bonferroni",
    "holm": "Holm",
    "bh": "Benjamini-Hochberg",
    "by": "Benjamini-Yekutieli",
    "maxt": "step-down maxT",
}
# The statistic of a design, and the fused one of a continuous target, may exceed 1 and have no DKW threshold.
Statistic = Literal["plain", "design", "fused"]


def rank(scores: np.ndarray) -> np.ndarray:
    """Indices by falling score, ties by index, NaN last."""
    return np.argsort(-scores, kind="stable")


def evidence(log10_pvalue: np.ndarray, statistic: np.ndarray | None = None) -> np.ndarray:
    """A score that ranks by p-value, rounded so that equal p-values tie on every backend. A statistic breaks ties."""
    score = -log10_pvalue.round(8)
    return score if statistic is None else score + 1e-9 * statistic


@dataclass(frozen=True)
class Rule:
    alpha: float
    correction: Correction
    threshold: Threshold
    top_k: int | None
    label_error: float
    compare: Compare

    @staticmethod
    def checked(
        alpha: Any,
        correction: Any,
        threshold: Any,
        top_k: Any,
        label_error: Any,
        compare: Any = "pairs",
        statistic: Statistic = "plain",
    ) -> "Rule":
        if threshold is not None and top_k is not None:
            raise ValueError("threshold and top_k exclude each other; pass one of them")
        if isinstance(threshold, str) and threshold != "dkw":
            choices = 'a number in [0, 1] or "dkw"' if statistic == "plain" else "a number"
            raise ValueError(f"unknown threshold {threshold!r}; pass {choices}")
        if threshold is not None and not isinstance(threshold, str):
            threshold = check_fraction("threshold", threshold, "[0, 1]" if statistic == "plain" else "[0, inf)")
        if check_fraction("label_error", label_error, "[0, 1)") and threshold != "dkw":
            raise ValueError('label_error widens the DKW threshold only; pass threshold="dkw" with it')
        if check_choice("compare", compare, Compare) == "rest" and threshold is not None:
            raise ValueError(
                'a threshold has no meaning with compare="rest", where a statistic\'s size depends on which group '
                "gave it; use a level or top_k"
            )
        if compare == "rest" and correction == "maxt" and top_k is None:
            raise ValueError(
                'correction="maxt" compares statistics across columns, and with compare="rest" the smallest group\'s '
                'would decide; use correction="holm"'
            )
        if threshold == "dkw" and statistic != "plain":
            where = "with strata or subjects" if statistic == "design" else "to a continuous target"
            raise ValueError(
                f'threshold="dkw" does not apply {where}: its radius is for the gap between groups of independent '
                "rows. Use a level, a number or top_k"
            )
        return Rule(
            check_fraction("alpha", alpha),
            check_choice("correction", correction, Correction),
            threshold,
            None if top_k is None else check_count("top_k", top_k),
            float(label_error),
            compare,
        )

    @property
    def uses_pvalues(self) -> bool:
        return self.threshold is None and self.top_k is None

    @property
    def uses_maxt(self) -> bool:
        return self.uses_pvalues and self.correction == "maxt"

    def cutoff(self, smallest_group: int, n_groups: int, n_features: int) -> float | None:
        """The number that a statistic must exceed, under a threshold."""
        if isinstance(self.threshold, str):
            widening = bounds.label_error_widening(self.label_error)
            return bounds.uniform_radius(smallest_group, n_groups, n_features, self.alpha) + widening
        return self.threshold

    def adjust(self, pvalue: np.ndarray) -> np.ndarray:
        """For any correction but maxT."""
        return corrections.snap_to_level(corrections.adjust(pvalue, self.correction), self.alpha)

    def keeps(self, score: np.ndarray, adjusted: np.ndarray, cutoff: float | None) -> np.ndarray:
        """Whether each column is selected. One with a NaN score never is."""
        if cutoff is not None:
            return score > cutoff
        if self.top_k is None:
            return adjusted <= self.alpha
        kept = np.zeros(score.size, bool)
        kept[rank(score)[: self.top_k]] = True
        return kept & (score >= 0)

    def describe(self, cutoff: float | None) -> str:
        if self.top_k is not None:
            return f"the top {self.top_k:,} by {'p-value' if self.compare == 'rest' else 'statistic'}"
        if cutoff is not None:
            return f"statistic above {cutoff:.4g}" + (", the DKW radius" if self.threshold == "dkw" else "")
        return f"level {self.alpha:g}, {_CORRECTION_NAMES[self.correction]}"

    def false_keeps(self, n_kept: int, n_tested: int, sizes: np.ndarray | None, cutoff: float | None) -> str:
        """What the rule promises about columns that are kept though their groups do not differ.

        `sizes` are those of the groups, if the DKW inequality applies to the statistic.
        """
        if self.top_k is not None:
            return "top_k does not control false keeps."
        if self.threshold == "dkw" or (cutoff is None and self.correction in ("bonferroni", "holm", "maxt")):
            return f"The chance of any false keep is at most {self.alpha:g}."
        if cutoff is not None:
            if sizes is None:
                return "A threshold gives no bound on false keeps here."
            chance = min(2 * sizes.size * math.exp(-sizes.min() * cutoff**2 / 2), 1)
            if chance == 1:
                return "A threshold this low gives no bound on false keeps."
            return f"Expect at most {_rounded(chance * n_tested)} false keeps, by the DKW inequality."
        if self.correction == "none":
            return f"Expect up to {_rounded(self.alpha * n_tested)} false keeps ({self.alpha:g} of the columns tested)."
        if self.alpha * n_kept < 1:
            return f"The false discovery rate is at most {self.alpha:g}."
        return f"Expect up to about {_rounded(self.alpha * n_kept)} false keeps (false discovery rate {self.alpha:g})."


def _rounded(count: float) -> str:
    return f"{count:,.0f}" if count >= 10 else f"{count:.2g}"
