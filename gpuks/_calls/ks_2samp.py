"""SciPy's two-sample call."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, NamedTuple, ParamSpec

import numpy as np

from gpuks._calibration.methods import Calibration
from gpuks._engine.job import Findings, missing_cells_message
from gpuks._engine.scan import scan
from gpuks._engine.settings import Settings
from gpuks._engine.two_sample_job import TwoSampleJob, measure_short_pair, two_groups
from gpuks._inputs.two_samples import TwoSamples, as_container, read_two_samples
from gpuks._options import Alternative, MatrixLike, Method, check_choice, read_sign
from gpuks._public import public
from gpuks._warnings import warn_caller

Arguments = ParamSpec("Arguments")
TwoSampleMethod = Literal[Method, "asymp"]
TwoSampleNanPolicy = Literal["propagate", "omit", "raise"]
# SciPy goes by the first letter.
_ALTERNATIVES: dict[str, Alternative] = {"t": "two-sided", "g": "greater", "l": "less"}
_EXACT_IF_SHORT = ("auto", "exact", "asymp")
N_PERMUTATIONS = 9999


class _Pair(NamedTuple):
    statistic: Any
    pvalue: Any


@public
class KstestResult(_Pair):
    """The result of `ks_2samp`. As in SciPy, it unpacks as `statistic, pvalue`, and has two more attributes."""

    statistic_location: Any
    statistic_sign: Any

    def __new__(cls, statistic: Any, pvalue: Any, statistic_location: Any, statistic_sign: Any) -> "KstestResult":
        self = super().__new__(cls, statistic, pvalue)
        self.statistic_location, self.statistic_sign = statistic_location, statistic_sign
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self._asdict().values())

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | vars(self)

    def __repr__(self) -> str:
        return f"KstestResult({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"


def _taking_mode(call: Callable[Arguments, KstestResult]) -> Callable[Arguments, KstestResult]:
    """`mode` is the former name of `method`, which SciPy too takes without showing it in the signature."""

    @wraps(call)
    def renaming(*args: Arguments.args, **kwargs: Arguments.kwargs) -> KstestResult:
        if "mode" in kwargs:
            if "method" in kwargs or len(args) > 3:
                raise TypeError("mode and method are two names of one option; pass only method")
            kwargs["method"] = kwargs.pop("mode")
        return call(*args, **kwargs)

    return renaming


def _warn_of_empty(count: int, width: int) -> None:
    if count:
        which = "the result is" if width == 1 else f"{count:,} of {width:,} results are"
        warn_caller(f"a sample is too small, with no values to test, so {which} NaN", RuntimeWarning)


def _fields(samples: TwoSamples, side: int, calibration: Calibration, nan_policy: str) -> list[np.ndarray]:
    """The four of the result, by column. As in SciPy, a missing cell anywhere makes all of them floats."""
    floats, width = np.result_type(samples.dtype, 0.0), math.prod(samples.shape)
    if samples.matrix is None:
        _warn_of_empty(width, width)
        return list(np.full((4, width), np.nan, floats))
    groups = two_groups(samples.sizes)
    findings: Findings[Any] = scan(samples.matrix, TwoSampleJob(groups, calibration, side=side), Settings("omit"))
    assert findings.pvalues is not None
    found, pvalue = findings.record, findings.pvalues.pvalue.ravel().astype(floats)
    absent = groups.codes.size - found.n_present
    n_missing, is_undefined = absent - samples.masked, np.isnan(found.statistic)
    if nan_policy == "raise" and n_missing.any():
        first = int(n_missing.nonzero()[0][0])
        raise ValueError(missing_cells_message(samples.matrix.feature_names.item(first), int(n_missing[first])))
    propagates = (n_missing > 0) & (nan_policy == "propagate")
    _warn_of_empty(int(np.count_nonzero(is_undefined & ~propagates)), width)
    is_undefined |= propagates
    if not (is_undefined.any() or (samples.shape and absent.any())):
        return [found.statistic.astype(floats), pvalue, found.location.astype(samples.dtype), found.side]
    fields = found.statistic, pvalue, found.location, found.side
    return [np.where(is_undefined, np.nan, own).astype(floats) for own in fields]


@public
@_taking_mode
def ks_2samp(
    data1: MatrixLike,
    data2: MatrixLike,
    alternative: Alternative = "two-sided",
    method: TwoSampleMethod = "auto",
    *,
    axis: int | tuple[int, ...] | None = 0,
    nan_policy: TwoSampleNanPolicy = "propagate",
    keepdims: bool = False,
) -> KstestResult:
    """The two-sample Kolmogorov-Smirnov test of each column, in place of `scipy.stats.ks_2samp`.

    Unlike SciPy's, its p-values allow for ties, and those of 0.1 or less are exact or proven bounds at any size.

    Parameters
    ----------
    data1, data2 : array_like
        The two samples, whose shapes must broadcast apart from `axis`. They may be sparse or on a GPU. The columns
        of two data frames are matched by name, and the results are in the order of `data1`.
    alternative : {"two-sided", "greater", "less"}
        As in SciPy, these describe the cumulative distribution, and not the values. So "greater" tests whether
        `data1` has the *lower* values. That is the opposite of `markers`.
    method : {"auto", "exact", "asymp", "permutation", "bound"}
        As in `ks_test`, and "asymp" means "auto". It may also be passed under its former name, `mode`.
    axis : int, tuple of int or None
        The axis along which the observations lie. None takes all values of an array as one sample.
    nan_policy : {"propagate", "omit", "raise"}
        Whether a NaN makes its test's result NaN, is dropped, or is an error. Masked cells are always dropped.
    keepdims : bool
        Whether the results keep `axis`, with length one.

    Returns
    -------
    statistic, pvalue : float or ndarray
        In the floating type of the data, or else float64. They are NaN where a sample has no values. The result
        also has `statistic_location`, the smallest value at which the gap is at its largest, and `statistic_sign`,
        which is 1 if the ECDF of `data1` is the higher one there, and otherwise -1.

    Examples
    --------
    One of the 20 ways to split six values in halves puts the three lowest first:

    >>> result = ks_2samp([1, 2, 3], [4, 5, 6], "greater")
    >>> print(result.statistic, result.pvalue.round(6), result.statistic_location, result.statistic_sign)
    1.0 0.05 3 1
    """
    side = read_sign(_ALTERNATIVES.get(str(alternative)[:1].lower(), alternative))
    asked = check_choice("method", method, TwoSampleMethod)
    check_choice("nan_policy", nan_policy, TwoSampleNanPolicy)
    data1, data2 = as_container(data1), as_container(data2)
    is_pair = (
        all(type(own) is np.ndarray and own.ndim == 1 for own in (data1, data2))
        and type(axis) is int
        and axis in (0, -1)
    )
    if is_pair and not keepdims and asked in _EXACT_IF_SHORT and (found := measure_short_pair(data1, data2, side)):
        floats = np.result_type(data1.dtype, 0.0).type
        return KstestResult(floats(found[0]), floats(found[1]), data1.dtype.type(found[2]), np.int8(found[3]))
    calibration = Calibration.checked("auto" if asked == "asymp" else asked, N_PERMUTATIONS, 0)
    samples = read_two_samples(data1, data2, axis, keepdims)
    return KstestResult(*(own.reshape(samples.shape)[()] for own in _fields(samples, side, calibration, nan_policy)))
