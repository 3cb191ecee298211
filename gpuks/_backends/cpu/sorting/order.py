"""The sorted form of a block, which every other CPU kernel reads."""

from typing import NamedTuple

import numpy as np

# An entry of `Order.entries` is a row number, with this bit set where a run of ties ends.
RUN_END = 1 << 31
ROW_MASK = RUN_END - 1
NO_ZERO_RUN = -1


class Order(NamedTuple):
    """Column j's rows by rising value are entries[starts[j]:ends[j]]; its missing rows follow them.

    A sparse column lists only its stored rows. The others are one run, placed before entries[zero_at[j]].
    """

    entries: np.ndarray  # uint32
    starts: np.ndarray  # (columns + 1,)
    ends: np.ndarray  # (columns,)
    zero_at: np.ndarray  # (columns,) or NO_ZERO_RUN
    tied: np.ndarray  # (columns,) false only if no two listed rows are equal
