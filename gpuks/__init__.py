"""Find the columns whose distributions differ between groups, by the several-sample Kolmogorov-Smirnov statistic."""

from gpuks import bounds
from gpuks._results import KSResult, ScreenResult
from gpuks._screening import ks_statistic, ks_test, screen

__version__ = "0.1.0"
__all__ = ["KSResult", "ScreenResult", "bounds", "ks_statistic", "ks_test", "screen"]
