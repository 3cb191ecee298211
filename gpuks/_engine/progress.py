"""A progress bar that appears only once a call has run for a while."""

import sys
import time
import warnings
from typing import Any

from gpuks._threads import compiling

DELAY_SECONDS = 2.0
COMPILING_NOTICE = "gpuks: compiling its kernels, once; later runs reuse them"

_notice_given = False


def _is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """`show` is True for a bar at once, False for none, and None for a late one where someone is watching."""

    def __init__(self, total: int, show: bool | None, unit: str = "columns") -> None:
        self._total, self._unit = total, unit
        self._done, self._note = 0, ""
        self._show = _is_interactive() if show is None else show
        self._show_from = time.monotonic() + (0 if show else DELAY_SECONDS)
        self._bar: Any = None
        self._under_way: dict[int, float] = {}

    def advance(self, count: int) -> None:
        self._under_way.pop(self._done, None)
        self._done, self._note = self._done + count, ""
        self.refresh()

    def report_block(self, start: int, width: int, share: float) -> None:
        """From any thread: so much of the work is done on these columns, which `advance` has not yet counted."""
        self._under_way[start] = max(self._under_way.get(start, 0.0), width * share)

    def report_pvalues(self, share: float) -> None:
        self._note = f"p-values {share:.0%}"
        self.refresh()

    def announce_compiling(self) -> None:
        global _notice_given
        if self._show and compiling.is_set() and not _notice_given:
            _notice_given = True
            if self._bar is None:
                print(COMPILING_NOTICE, file=sys.stderr, flush=True)
            else:
                self._bar.write(COMPILING_NOTICE, file=sys.stderr)

    def refresh(self) -> None:
        self.announce_compiling()
        if not self._show or time.monotonic() < self._show_from:
            return
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, quietly
                from tqdm.auto import tqdm

            options = {"unit": f" {self._unit}", "leave": False, "miniters": 0}
            self._bar = tqdm(desc="gpuks", total=self._total, initial=self._done, **options)
        self._bar.set_postfix_str(self._note, refresh=False)
        self._bar.update(self._done + int(sum(self._under_way.copy().values())) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
