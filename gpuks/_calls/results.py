"""What all results share: they are frozen, print a summary, and load from any release's pickles."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

SHOWN = 5


class Result:
    """Makes a frozen dataclass's arrays read-only, and shows its summary at the prompt."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return str(self)


def describe_groups(groups: np.ndarray, sizes: np.ndarray) -> str:
    shown = ", ".join(f"{group} ({size:,})" for group, size in zip(groups[:6], sizes, strict=False))
    return f"{sizes.sum():,} rows in {groups.size:,} groups: {shown}{', ...' if groups.size > 6 else ''}"


def describe_methods(method: np.ndarray) -> str:
    counts = ((name, np.count_nonzero(method == name)) for name in ("exact", "permutation", "bound"))
    return "P-values: " + (", ".join(f"{count:,} {name}" for name, count in counts if count) or "none") + "."


def describe_leaders(what: str, names: np.ndarray, scores: np.ndarray, ranking: np.ndarray) -> str:
    return f"{what}: " + ", ".join(f"{names[j]} ({scores[j]:.3g})" for j in ranking[:SHOWN])


def to_frame(columns: dict[str, Any]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(columns)
