"""Where a compiled kernel is looked for: in which folders, and as code for which processors."""

import hashlib
import os
from functools import cache
from pathlib import Path

from gpuks._folders import cache_folder, is_writable, shared_folder

# LLVM's triple, its name of the processor, and features such as "+avx2,-avx512f".
Processor = tuple[str, str, str]

_V2 = frozenset(["cmov", "crc32", "cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"])
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"}
# LLVM's names of the levels that many processors share, fastest first, with the features that their code may use.
LEVELS = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64-v2": _V2, "generic": frozenset[str]()}

_PACKAGE = Path(__file__).resolve().parents[3]

_building_in: Path | None = None


def build_in(folder: Path) -> None:
    """From now on, this process takes only what that folder has for its exact processor, and adds the rest to it."""
    global _building_in
    _building_in = folder


def supported_levels(features: str) -> list[str]:
    present = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    return [level for level, needed in LEVELS.items() if needed <= present]


def usable_processors(own: Processor) -> list[Processor]:
    """Those whose code this one can run, best first."""
    triple, _, features = own
    return [own] if _building_in else [own, *((triple, level, "") for level in supported_levels(features))]


@cache
def _own_folders() -> tuple[list[Path], Path | None]:
    """The folders up to the first that can be written, and that one. Installations do not share any."""
    name = f"gpuks-{hashlib.sha256(os.fsencode(_PACKAGE)).hexdigest()[:16]}"
    folders = [Path(base, name).absolute() for base in [os.environ.get("NUMBA_CACHE_DIR")] if base]
    folders += [_PACKAGE / "_backends" / "cpu" / "__pycache__", (cache_folder() / name).absolute()]
    for place, folder in enumerate(folders):
        if is_writable(folder):
            return folders[: place + 1], folder
    return folders, None


def folders_to_read() -> list[Path]:
    return [_building_in] if _building_in else [*_own_folders()[0], shared_folder()]


def folder_to_write() -> Path | None:
    return _building_in or _own_folders()[1]
