"""A progress bar that appears only once a call has run for a while."""

import sys
import time
import warnings
from typing import Any

from gpuks._compiling import under_way

DELAY_SECONDS = 2.0
KEPT_NOTICE = "gpuks: compiling code that this job needs. Later runs reuse it; `gpuks compile` builds it all ahead."
UNKEPT_NOTICE = "gpuks: compiling code that this job needs. It cannot be kept for later runs; `gpuks compile` says why."
# A share of the columns would stand still meanwhile.
COMPILING_FORMAT = "{desc}: compiling KERNEL [{elapsed}]"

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

    def restart(self) -> None:
        self._done, self._note, self._under_way = 0, "", {}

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
        if self._show and not _notice_given and (compilation := under_way()):
            _notice_given = True
            notice = KEPT_NOTICE if compilation.is_kept else UNKEPT_NOTICE
            if self._bar is None:
                print(notice, file=sys.stderr, flush=True)
            else:
                self._bar.write(notice, file=sys.stderr)

    def refresh(self) -> None:
        self.announce_compiling()
        if not self._show or time.monotonic() < self._show_from:
            return
        compilation = under_way()
        layout = compilation and COMPILING_FORMAT.replace("KERNEL", compilation.kernel)
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar, quietly
                from tqdm.auto import tqdm

            options = {"unit": f" {self._unit}", "leave": False, "miniters": 0, "bar_format": layout}
            self._bar = tqdm(desc="gpuks", total=self._total, initial=self._done, **options)
        self._bar.bar_format = layout
        self._bar.set_postfix_str(self._note, refresh=False)
        self._bar.update(self._done + int(sum(self._under_way.copy().values())) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class StepProgress(Progress):
    """Counts the steps of a search, whatever the scans within them report."""

    def __init__(self, total: int, show: bool | None) -> None:
        super().__init__(total, show, "steps")
        self._begun = 0

    def restart(self) -> None:
        super().restart()
        self._begun = 0

    def begin_step(self) -> None:
        self._done, self._begun = self._begun, self._begun + 1
        self.refresh()

    def advance(self, count: int) -> None:
        self.refresh()

    def report_block(self, start: int, width: int, share: float) -> None:
        pass
