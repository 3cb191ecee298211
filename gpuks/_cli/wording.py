"""Text for the terminal: names that cannot drive it, flags in place of Python's arguments, and tiny p-values."""

import decimal
import re
from functools import cache

import numpy as np

from gpuks._calls.results import shown
from gpuks._selection.corrections import adjust

_ARGUMENT = re.compile(
    r"""(?<!\w)'[^']*'|(?P<with_value>\w+)="(?P<value>\w+)"|(?<![\w/.-])(?P<alone>"""
    r"nan_policy|n_permutations|random_state|label_error|min_effect|max_memory|n_jobs|top_k"
    r"|^(alpha|threshold|groups)(?= must| and| names))(?![\w/]|\.\w)"
)
_PYTHON_ONLY = {
    ", or pass a pandas.Categorical if they are groups": ", or choose another column",
    "column 0, like all of X,": "the matrix",
    "use screen_continuous for a target": "pass --continuous for a target",
    "use screen_continuous": "pass --continuous",
    "or if these are groups, use screen": "or if these are groups, leave out --continuous",
    "pass them as subjects": "pass them as --subject-column",
    "centre=True": "--centre",
    "min_effect=": "--min-effect ",
    "pass strata or subjects": "pass --strata-column or --subject-column",
    "without subjects,": "without --subject-column,",
    "with match_depth, and then normalise them": "with --match-depth --normalise",
    "Normalise bulk counts;": "Pass --normalise for bulk counts;",
    "thin the raw counts with match_depth first": "give the raw counts, with --match-depth --normalise",
    ". Give match_depth the same strata, subjects and by as the test": "",
    "which an AnnData may keep in a layer": "which an h5ad file may keep in a --layer",
    "use the bins as strata": "give the bins as --strata-column",
    "n_features is": "--iterative is",
    "include names": "--start-with names",
    "towards n_features": "towards --iterative",
    " of include is": " of --start-with is",
    "but X has only": "but the data have only",
    "X has no feature": "the data have no feature",
    "X is empty": "the matrix is empty",
}
# Below this, a float has lost digits or is zero.
SMALLEST_FLOAT = 1e-300
_ANY_EXPONENT = decimal.Context(Emin=decimal.MIN_EMIN)


def printable_lines(text: str) -> str:
    return "\n".join(map(shown, text.split("\n")))


def in_flags(message: str) -> str:
    """Messages of the Python calls name arguments; here those are flags. Quoted names are left as they are."""

    def flag(match: re.Match[str]) -> str:
        name = match["with_value"] or match["alone"]
        return match[0] if name is None else " ".join(filter(None, ["--" + name.replace("_", "-"), match["value"]]))

    for python, plain in _PYTHON_ONLY.items():
        message = message.replace(python, plain)
    return _ARGUMENT.sub(flag, message)


def pvalue_text(pvalue: float, log10_pvalue: float) -> str:
    if pvalue < SMALLEST_FLOAT and np.isfinite(log10_pvalue):
        return f"{_ANY_EXPONENT.power(10, decimal.Decimal(log10_pvalue)):.2e}"
    return f"{pvalue:.3g}"


def log10_adjusted(log10_pvalue: np.ndarray, correction: str, places: np.ndarray) -> np.ndarray:
    """The logarithms of the adjusted p-values at these places, which may be too small for a float.

    An adjusted value depends only on the order of the p-values and on those near its own, and scales with
    them. So all are shifted until that one is within range, and those then out of range are clipped.
    """

    @cache
    def shifted(shift: float) -> np.ndarray:
        return np.log10(adjust(10 ** np.clip(log10_pvalue - shift, -300, 0), correction)) + shift

    return np.array([shifted(100 * (log10_pvalue[j] // 100 + 2))[j] for j in places])
