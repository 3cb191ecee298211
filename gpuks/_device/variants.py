"""The kernel sources, and every way in which they are compiled."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

# Blocks of these sizes sort columns on chip. The first also sorts the tiles of longer columns.
SORT_THREADS = (256, 512)


@dataclass(frozen=True)
class Variant:
    """One file of kernels/ with its macros."""

    file: str
    macros: tuple[tuple[str, int], ...] = ()

    @staticmethod
    @cache
    def of(file: str, **macros: int) -> "Variant":
        variant = Variant(file, tuple(sorted(macros.items())))
        if variant not in all_variants():
            raise ValueError(f"{variant} is not among the variants that are compiled and checked")
        return variant

    @property
    def options(self) -> list[str]:
        return ["-std=c++17", *(f"-D{name}={value}" for name, value in self.macros)]

    @property
    def threads(self) -> int:
        """In a block, for a file that declares it as THREADS."""
        return _declared_threads(self.file)

    def __str__(self) -> str:
        return " ".join([self.file, *(f"{name}={value}" for name, value in self.macros)])


@cache
def _declared_threads(file: str) -> int:
    text = sources()[f"{file}.cu"]
    text += sources()["tiles.cuh"] if '"tiles.cuh"' in text else ""
    return int(re.findall(r"constexpr int THREADS = (\d+);", text)[0])


@cache
def all_variants() -> tuple[Variant, ...]:
    listed: list[tuple[str, dict[str, int]]] = [
        *(("load_keys", {"KEY_BITS": max(bits, 32), "VALUE_BITS": bits}) for bits in (8, 16, 32, 64)),
        *(
            ("sort_columns", {"BLOCK_THREADS": threads, "KEY_BITS": bits})
            for threads in SORT_THREADS
            for bits in (32, 64)
        ),
        *(("sort_long_columns", {"BLOCK_THREADS": SORT_THREADS[0], "KEY_BITS": bits}) for bits in (32, 64)),
        *((file, {"KEY_BITS": bits}) for file in ("statistic", "contrasts") for bits in (32, 64)),
        *(("canonical_sparse", {"VALUE_BITS": bits}) for bits in (8, 16, 32, 64)),
        *((file, {}) for file in ("tally_tiles", "exact_tails", "tail_bounds", "long_replicates")),
        *((file, {}) for file in ("tie_summaries", "weighted_gaps", "fused_exceedances")),
        *((file, {}) for file in ("arranging", "arranged_gaps", "gate_exceedances")),
        *((file, {}) for file in ("stratified_bounds", "tilted_samples")),
        *(("replicate_statistics", {"LEAD_BITS": bits}) for bits in (32, 64)),
        *((file, {}) for file in ("tie_patterns", "resampling", "halved_paths", "exceedances", "successive_maxima")),
    ]
    return tuple(Variant(file, tuple(sorted(macros.items()))) for file, macros in listed)


@cache
def sources() -> dict[str, str]:
    """Every file's text by its name. A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "_kernels" if (package / "_kernels").is_dir() else package.parent / "kernels"
    return {path.name: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.cu*"))}
