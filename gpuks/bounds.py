"""The guarantees of the paper "Cluster-Based Dimensionality Reduction by Nonparametric Distributional Screening".

They hold for any distribution and sample size, and need no data. A column is active if its distribution really differs
between the groups, and inactive otherwise. `n_min` is the smallest group's size, `separation` is the smallest statistic
that an active column has in the population, and `eta` is the chance that a guarantee may fail. Bounds on a probability
are capped at 1.
"""

import math

from gpuks._options import check_count, check_fraction

__all__ = [
    "adi_error",
    "bootstrap_radius",
    "bootstrap_rank_recovery",
    "bootstraps_for_gap",
    "exact_recovery",
    "excess_bayes_risk",
    "expected_false_keeps",
    "false_inclusion",
    "false_keeps_tail",
    "false_omission",
    "group_size_for_recovery",
    "label_error_widening",
    "normal_shift_separation",
    "uniform_radius",
    "uniform_tail",
]


def _positive(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite; got {value}")
    return value


def _union_tail(n_min: int, n_groups: int, n_columns: int, radius: float) -> float:
    """The DKW inequality, summed over groups and columns."""
    check_count("n_min", n_min)
    return 2 * check_count("n_groups", n_groups, least=2) * n_columns * math.exp(-n_min * radius**2 / 2)


def _margin(separation: float, threshold: float) -> float:
    if check_fraction("threshold", threshold) >= check_fraction("separation", separation, "(0, 1]"):
        raise ValueError(f"threshold ({threshold}) must be below separation ({separation})")
    return separation - threshold


def uniform_radius(n_min: int, n_groups: int, n_features: int, eta: float) -> float:
    """With probability 1 - `eta`, every statistic is this close to its population value (Theorem 3.1).

    Examples
    --------
    >>> round(uniform_radius(1000, 2, 6000, 0.05), 4)
    0.1618
    """
    n_ecdfs = check_count("n_groups", n_groups, least=2) * check_count("n_features", n_features)
    return math.sqrt(2 / check_count("n_min", n_min) * math.log(2 * n_ecdfs / check_fraction("eta", eta)))


def uniform_tail(n_min: int, n_groups: int, n_features: int, radius: float) -> float:
    """Bound the probability that any statistic is over `radius` from its population value (Theorem 3.1)."""
    return min(_union_tail(n_min, n_groups, check_count("n_features", n_features), _positive("radius", radius)), 1.0)


def false_inclusion(n_min: int, n_groups: int, n_inactive: int, threshold: float) -> float:
    """Bound the probability that a threshold keeps any inactive column (Theorem 3.2)."""
    n_inactive = check_count("n_inactive", n_inactive, least=0)
    return min(_union_tail(n_min, n_groups, n_inactive, _positive("threshold", threshold)), 1.0)


def false_omission(n_min: int, n_groups: int, n_active: int, separation: float, threshold: float) -> float:
    """Bound the probability that a threshold misses any active column (Theorem 3.2)."""
    return min(_union_tail(n_min, n_groups, check_count("n_active", n_active), _margin(separation, threshold)), 1.0)


def exact_recovery(
    n_min: int, n_groups: int, n_active: int, n_inactive: int, separation: float, threshold: float
) -> float:
    """A lower bound on the probability that a threshold keeps exactly the active columns (Theorem 3.2)."""
    omission = false_omission(n_min, n_groups, n_active, separation, threshold)
    return max(1 - omission - false_inclusion(n_min, n_groups, n_inactive, threshold), 0.0)


def label_error_widening(label_error: float) -> float:
    """How much to add to `uniform_radius` if some rows are mislabelled (Corollary 3.9).

    For every group, the rows that are wrongly in it or wrongly out of it must be at most the share `label_error` of
    its size.
    """
    return 4 * check_fraction("label_error", label_error, "[0, 1)") / (1 - label_error)


def group_size_for_recovery(
    n_groups: int, n_features: int, separation: float, eta: float, *, label_error: float = 0.0
) -> int:
    """The smallest `n_min` at which `threshold="dkw"` keeps exactly the active columns, with probability 1 - `eta`.

    At that size, `separation` exceeds twice the sum of `uniform_radius` and `label_error_widening` (Theorems 3.2
    and 3.8).

    Examples
    --------
    >>> group_size_for_recovery(2, 6000, 0.3, 0.05)
    1163
    """
    room = check_fraction("separation", separation, "(0, 1]") / 2 - label_error_widening(label_error)
    if room <= 0:
        raise ValueError(f"no group size is enough: label_error {label_error} uses up the whole separation")
    return math.floor((uniform_radius(1, n_groups, n_features, eta) / room) ** 2) + 1


def expected_false_keeps(n_inactive: int, alpha: float) -> float:
    """Bound the mean number of inactive columns that `alpha` keeps without a correction (Proposition 3.4)."""
    return check_count("n_inactive", n_inactive, least=0) * check_fraction("alpha", alpha)


def false_keeps_tail(n_inactive: int, deviation: float) -> float:
    """Bound the probability that the false keeps are `deviation` or more from their mean (Proposition 3.4).

    It assumes that the inactive columns are independent.
    """
    return min(2 * math.exp(-2 * _positive("deviation", deviation) ** 2 / check_count("n_inactive", n_inactive)), 1.0)


def excess_bayes_risk(
    n_min: int, n_groups: int, n_active: int, separation: float, threshold: float, *, max_loss: float = 1.0
) -> float:
    """Bound the mean extra loss of the best possible classifier, if it gets only the kept columns (Corollary 3.7).

    `max_loss` is the most that one mistake can cost. It assumes that the inactive columns tell nothing about the label
    once the active ones are known.
    """
    return _positive("max_loss", max_loss) * false_omission(n_min, n_groups, n_active, separation, threshold)


def bootstrap_radius(n_bootstraps: int, n_features: int, eta: float) -> float:
    """Bound the error of every frequency of `stability`, with probability 1 - `eta` (Theorem 3.12).

    The error is the distance from the frequency that endless replicates would give.
    """
    log_term = math.log(2 * check_count("n_features", n_features) / check_fraction("eta", eta))
    return math.sqrt(log_term / (2 * check_count("n_bootstraps", n_bootstraps)))


def bootstrap_rank_recovery(n_bootstraps: int, n_features: int, gap: float) -> float:
    """A lower bound on the probability that columns whose frequencies lead by `gap` rank first (Theorem 3.12)."""
    exponent = check_count("n_bootstraps", n_bootstraps) * check_fraction("gap", gap, "(0, 1]") ** 2 / 2
    return max(1 - 2 * check_count("n_features", n_features) * math.exp(-exponent), 0.0)


def bootstraps_for_gap(n_features: int, gap: float, eta: float) -> int:
    """The fewest replicates for which `bootstrap_rank_recovery` is at least 1 - `eta`."""
    return math.ceil((2 * bootstrap_radius(1, n_features, eta) / check_fraction("gap", gap, "(0, 1]")) ** 2)


def adi_error(
    n_active: int,
    support_errors: int,
    ancestry_errors: int,
    agreement_error: float = 0.0,
    *,
    agreement_weight: float = 0.5,
) -> float:
    """Bound the error of an estimated average dual information (Theorem 4.4).

    `support_errors` counts the original columns that the screen wrongly keeps or drops. `ancestry_errors` counts those
    that are wrongly counted, or not counted, as ones on which the kept transformed columns depend. `agreement_error`
    is the error of `aligned_mcc`.
    """
    if check_count("support_errors", support_errors, least=0) >= check_count("n_active", n_active):
        raise ValueError(f"support_errors ({support_errors}) must be below n_active ({n_active})")
    wrong = 2 * support_errors + check_count("ancestry_errors", ancestry_errors, least=0)
    weight = check_fraction("agreement_weight", agreement_weight, "[0, 1]")
    agreement = check_fraction("agreement_error", agreement_error, "[0, 1]")
    return weight * agreement + (1 - weight) * wrong / (n_active - support_errors)


def normal_shift_separation(shift: float, sigma: float = 1.0) -> float:
    """The population statistic of two normal groups whose means are `shift` apart (equation 5.2).

    Examples
    --------
    >>> round(normal_shift_separation(0.3), 4)
    0.1192
    """
    if math.isnan(shift):
        raise ValueError("shift must be a number; got nan")
    return math.erf(abs(shift) / (2 * _positive("sigma", sigma) * math.sqrt(2)))
