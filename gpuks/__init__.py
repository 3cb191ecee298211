"""Find the columns whose distributions differ between groups, by the several-sample KS statistic."""

from typing import TYPE_CHECKING, Any

from gpuks import bounds, plot
from gpuks._adapters.scanpy import rank_genes_groups
from gpuks._calls.adi import ADIResult, adi
from gpuks._calls.aligned_mcc import aligned_mcc
from gpuks._calls.ks_2samp import KstestResult as KstestResult  # for pickles
from gpuks._calls.ks_2samp import ks_2samp
from gpuks._calls.ks_statistic import ks_statistic
from gpuks._calls.ks_test import KSResult, ks_test
from gpuks._calls.markers import markers
from gpuks._calls.markers_result import MarkersResult
from gpuks._calls.match_depth import match_depth
from gpuks._calls.screen import ScreenResult, screen
from gpuks._calls.screen_continuous import screen_continuous
from gpuks._calls.screen_iterative import IterativeResult, screen_iterative
from gpuks._calls.screen_unlabelled import UnlabelledResult, screen_unlabelled
from gpuks._calls.stability import StabilityResult, stability
from gpuks._public import register_former_modules

if TYPE_CHECKING:
    from gpuks._adapters.sklearn import IterativeKSSelector, KSSelector, ks_classif, ks_regression

__version__ = "0.2.0"
__all__ = [
    "ADIResult",
    "IterativeKSSelector",
    "IterativeResult",
    "KSResult",
    "KSSelector",
    "MarkersResult",
    "ScreenResult",
    "StabilityResult",
    "UnlabelledResult",
    "adi",
    "aligned_mcc",
    "bounds",
    "ks_2samp",
    "ks_classif",
    "ks_regression",
    "ks_statistic",
    "ks_test",
    "markers",
    "match_depth",
    "plot",
    "rank_genes_groups",
    "screen",
    "screen_continuous",
    "screen_iterative",
    "screen_unlabelled",
    "stability",
]

register_former_modules({name: value for name, value in globals().items() if name in __all__})


def __getattr__(name: str) -> Any:
    """scikit-learn is imported only for those who ask for its adapters."""
    if name in ("IterativeKSSelector", "KSSelector", "ks_classif", "ks_regression"):
        from gpuks._adapters import sklearn

        return getattr(sklearn, name)
    raise AttributeError(f"module 'gpuks' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
