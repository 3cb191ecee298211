"""Opens the backend on a GPU, whose kernels each pass a known-answer check before their first use."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import numpy as np

from gpuks._backends import validation
from gpuks._backends.cuda.backend import CudaBackend
from gpuks._backends.validation import Check
from gpuks._device import driver as drivers
from gpuks._device import sparse, verdicts
from gpuks._device.availability import find_device_problem, find_problem
from gpuks._device.queue import LaunchRules
from gpuks._device.variants import SORT_THREADS, Variant

CHECK_BUDGET = 1 << 28
_DTYPES = {8: np.int8, 16: np.float16, 32: np.float32, 64: np.float64}


def checks_of(variant: Variant) -> list[Check]:
    """Small cases that launch all of a variant's kernels, and as few other variants as they can."""
    macros = dict(variant.macros)
    dtype = _DTYPES[macros.get("VALUE_BITS", macros.get("KEY_BITS", 64))]
    rows = 330 if macros.get("BLOCK_THREADS") == SORT_THREADS[0] else 2400
    wide = macros.get("LEAD_BITS") == 64
    return {
        "load_keys": [Check("statistic", 40, 2, dtype), Check("statistic", 40, 2, dtype, sparse=True)][
            : 1 + (dtype != np.float16)
        ],
        "sort_columns": [Check("statistic", rows, 2, dtype), Check("statistic", rows, 5, dtype)],
        "sort_long_columns": [Check("statistic", 9500, 3, dtype)],
        "tally_tiles": [Check("tie patterns", 2300, 3, dtype)],
        "statistic": [Check("second scan", 2300, 2, dtype), Check("second scan", 2300, 4, dtype, sparse=True)],
        "tie_patterns": [Check("tie patterns", 2300, 3, dtype, sparse=True)],
        "tie_summaries": [Check("tie summaries", 200, 2, dtype)],
        "contrasts": [Check("contrasts", 1100, 5, dtype, sparse=True), Check("one-sided", 40, 2, dtype)],
        "exact_tails": [Check("exact tails", n, 2, dtype) for n in (200, 1100)],
        "tail_bounds": [Check("bounds", 300, 2, dtype), Check("bounds", 90, 3, dtype)],
        "exceedances": [Check("exceedances", 90, groups, dtype) for groups in (2, 5)],
        "halved_paths": [Check("exceedances", 20_000, 17, dtype)],
        "resampling": [
            Check("exceedances", 90, 5, dtype),
            *(Check("replicates", n, 2, dtype, sparse=True) for n in (60, 33_000)),
        ],
        "replicate_statistics": [
            Check("replicates", 93_000 if wide else 60, 2, dtype, sparse=True),
            Check("replicates", 60, 3, dtype),
        ],
        "long_replicates": [Check("replicates", 8300, 3, dtype)],
        "weighted_gaps": [Check("weights", 70, 2, dtype), Check("weights", 70, 3, dtype, sparse=True)],
        "arranging": [Check("gates", 70, 2, dtype), Check("arrangements", 70, 3, dtype), Check("fused", 70, 2, dtype)],
        "gate_exceedances": [Check("gates", 70, 2, dtype, sparse=True)],
        "arranged_gaps": [Check("arrangements", 70, 2, dtype), Check("arrangements", 70, 3, dtype, sparse=True)],
        "stratified_bounds": [Check("strata", 70, 2, dtype, sparse=True), Check("strata", 40, 3, dtype)],
        "tilted_samples": [Check("far tail", 70, 2, dtype, sparse=True), Check("far tail", 40, 3, dtype)],
        "fused_exceedances": [Check("fused", 70, 5, dtype)],
        "successive_maxima": [Check("replicates", 60, 2, dtype)],
    }[variant.file]


def find_faults(driver: drivers.Driver, device: int, variant: Variant, most_blocks: int | None = None) -> Iterator[str]:
    """What is wrong with it, in words, if its grids have at most so many blocks."""
    rules = LaunchRules(most_blocks=most_blocks, spoils_memory=True)
    if variant.file == "canonical_sparse":
        yield from validation.reported([partial(sparse.check, driver, device, variant, rules)])
    else:
        with closing(CudaBackend(driver, device, rules, CHECK_BUDGET)) as backend:
            yield from validation.list_disagreements(backend, checks_of(variant))


def check_variant(driver: drivers.Driver, device: int, variant: Variant) -> str | None:
    return next(find_faults(driver, device, variant), None)


def open_cuda(
    device: int | None, most_bytes: int | None, stop: np.ndarray, threads: int, required: bool
) -> CudaBackend | None:
    """The backend for data on `device`, or on the host if that is None. Unless required, None if it cannot be had."""
    problem = find_problem()
    if problem is None:
        driver = drivers.load_driver()
        index = driver.current_device() if device is None else device
        problem = find_device_problem(driver, index) or verdicts.known_failure(driver, index)
        try:
            if problem is None:
                verify = partial(verdicts.verify, driver, index, partial(check_variant, driver, index))
                return CudaBackend(driver, index, LaunchRules(verify, stop), most_bytes, threads)
        except MemoryError:
            problem = f"GPU {index} has no free memory; end what is using it"
        if not required:
            warnings.warn(f"using the CPU, because {problem}", RuntimeWarning, stacklevel=2)
    if required:
        raise RuntimeError(f'backend="cuda" cannot run: {problem}')
    return None
