"""`gpuks compile`: builds the kernels ahead, in a process for each core, since Numba compiles one at a time."""

import io
import multiprocessing
import os
import platform
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from gpuks._backends.cpu.native import places
from gpuks._cli.rehearsals import REHEARSALS
from gpuks._compiling import has_compiled_since
from gpuks._device import compiler
from gpuks._device import driver as drivers
from gpuks._device.availability import INSTALL, OLDEST_CAPABILITY, find_device_problem, find_problem
from gpuks._device.variants import Variant, all_variants
from gpuks._engine.settings import Settings
from gpuks._folders import cache_folder, is_writable, shared_folder
from gpuks._machine import usable_memory
from gpuks._threads import count_threads

PARTS = ("cpu", "cuda", *REHEARSALS)
# From the T4 to the RTX 5090.
COMMON_ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
# What a process that compiles may take.
WORKER_BYTES = 1 << 30

# A kernel's module and name, and the types of its arguments.
Signature = tuple[tuple[str, str], tuple[Any, ...]]


class _Built(NamedTuple):
    """By one task."""

    is_new: bool  # or else all of it was there already
    signatures: list[Signature]  # with those of the worker's earlier tasks


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _start_worker(folder: Path, level: str | None) -> None:
    """Numba is not imported yet, and reads the processor from the environment when it is."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # The rehearsals earn the warnings and notices that real jobs would.
    warnings.simplefilter("ignore")
    sys.stderr = io.StringIO()
    os.environ["GPUKS_ALWAYS_COMPILE"] = "1"
    if level is not None:
        os.environ.update(NUMBA_CPU_NAME=level, NUMBA_CPU_FEATURES="")
    places.build_in(folder)


def _build_kernels(work: str | list[Signature]) -> _Built:
    """Runs a rehearsal, or compiles these signatures without running them, as for another processor."""
    import gpuks._backends.cpu.backend  # noqa: F401
    from gpuks._backends.cpu.native.cache import find_cache_problem
    from gpuks._backends.cpu.native.jit import KERNELS

    start = time.monotonic()
    if isinstance(work, str):
        REHEARSALS[work]()
    else:
        for name, types in work:
            KERNELS[name].compile(types)
    if problem := find_cache_problem():
        raise RuntimeError(problem)
    return _Built(
        has_compiled_since(start), [(name, types) for name, own in KERNELS.items() for types in own.signatures]
    )


def _build_cubin(variant: Variant, architecture: str, folder: Path) -> _Built:
    if is_new := compiler.stored_cubin(variant, architecture, folder) is None:
        compiler.store_cubin(variant, architecture, folder, compiler.compile_variant(variant, architecture)[0])
    return _Built(is_new, [])


@contextmanager
def _workers(count: int, folder: Path, level: str | None) -> Iterator[ProcessPoolExecutor]:
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker, (folder, level)) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _run_tasks(
    title: str, tasks: dict[str, Callable[[], _Built]], n_jobs: int | None, folder: Path, level: str | None = None
) -> dict[str, _Built]:
    """A terminal gets a bar, and a log gets a line for each task."""
    count, built = min(count_threads(n_jobs), len(tasks), max(usable_memory() // WORKER_BYTES, 1)), {}
    layout = "{desc}: {n} of {total} parts |{bar}| {elapsed}"
    with (
        _workers(count, folder, level) as pool,
        tqdm(desc=title, total=len(tasks), leave=False, disable=None, bar_format=layout) as bar,
    ):
        waiting = {pool.submit(task): name for name, task in tasks.items()}
        while waiting:
            for future in wait(waiting, 0.5, FIRST_COMPLETED).done:
                built[name := waiting.pop(future)] = future.result()
                bar.update()
                if bar.disable:
                    print(f"{title}: {len(built)} of {len(tasks)} parts ({name})", file=sys.stderr, flush=True)
            bar.refresh()
    outcome = "compiled" if any(own.is_new for own in built.values()) else "already compiled"
    print(f"{title}: {outcome}, in {folder}", flush=True)
    return built


def _writable_folder(is_shared: bool, own: Path | None, variable: str) -> Path:
    if (folder := shared_folder() if is_shared else own) is None or not is_writable(folder):
        remedy = "use --shared as the owner of this installation" if is_shared else f"set {variable} to one that can"
        raise ValueError(f"the folder for compiled code{f', {folder},' if folder else ''} cannot be written; {remedy}")
    return folder


def _compile_for_cpus(parts: list[str], levels: Sequence[str], folder: Path, n_jobs: int | None) -> None:
    """The rehearsals run as code for a processor that this one can stand for. They show what the others need."""
    from llvmlite.binding import get_host_cpu_features

    runnable = places.supported_levels(get_host_cpu_features().flatten()) if levels else []
    first = next((level for level in levels if level in runnable), None)
    tasks: dict[str, Callable[[], _Built]] = {part: partial(_build_kernels, part) for part in parts}
    built = _run_tasks(f"CPU kernels for {first or 'this processor'}", tasks, n_jobs, folder, first)
    seen, tasks = list[Signature](), {}
    for part, done in built.items():
        tasks[part] = partial(_build_kernels, [own for own in done.signatures if own not in seen])
        seen += done.signatures
    for level in (level for level in levels if level != first):
        _run_tasks(f"CPU kernels for {level}", tasks, n_jobs, folder, level)


def _architectures(asked: Sequence[str], is_shared: bool, is_required: bool) -> list[str]:
    """Unless some are asked for: those of this machine's GPUs, or the common ones for other users or machines."""
    try:
        supported = compiler.supported_architectures()
    except (ImportError, OSError, RuntimeError) as error:
        if asked or is_required:
            raise RuntimeError(f"the NVRTC compiler cannot be loaded ({error}); {INSTALL}") from None
        return []
    names = [f"sm_{number}" for number in supported if number >= OLDEST_CAPABILITY]
    if unknown := [name for name in asked if name not in names]:
        raise ValueError(f"--architecture {unknown[0]} is none of those that can be compiled: {', '.join(names)}")
    if asked:
        return list(dict.fromkeys(asked))
    present = []
    if not find_problem():
        driver = drivers.load_driver()
        usable = (device for device in range(driver.count_devices()) if not find_device_problem(driver, device))
        present = [driver.describe(device).architecture for device in usable]
    common = [f"sm_{number}" for number in COMMON_ARCHITECTURES if number in supported]
    return list(dict.fromkeys(present + common if is_shared or not present else present))


def run_compile(
    only: Sequence[str], levels: Sequence[str], architectures: Sequence[str], is_shared: bool, n_jobs: int | None
) -> None:
    Settings(n_jobs=n_jobs)  # checks it
    if unknown := [part for part in only if part not in PARTS]:
        raise ValueError(f"--only {unknown[0]} names no part; the parts are {', '.join(PARTS)}")
    if platform.machine().lower() not in ("x86_64", "amd64") and set(levels) - {"generic"}:
        raise ValueError(f"this is an {platform.machine()} machine, for which --processor can only be generic")
    parts = [part for part in REHEARSALS if part in only or "cpu" in only or not only]
    gpus = _architectures(architectures, is_shared, bool(only)) if "cuda" in only or not only else []
    gpu_folder = _writable_folder(is_shared, cache_folder(), "GPUKS_CACHE_DIR") if gpus else None
    if parts:
        folder = _writable_folder(is_shared, places.folder_to_write(), "NUMBA_CACHE_DIR")
        _compile_for_cpus(parts, list(dict.fromkeys(levels)), folder, n_jobs)
    if gpu_folder is not None:
        tasks: dict[str, Callable[[], _Built]] = {
            f"{variant}, {gpu}": partial(_build_cubin, variant, gpu, gpu_folder)
            for gpu in gpus
            for variant in all_variants()
        }
        _run_tasks(f"GPU kernels for {', '.join(gpus)}", tasks, n_jobs, gpu_folder)
