"""From the blocks' results, in order, to the findings of the whole matrix."""

from typing import Any, Generic

import numpy as np

from gpuks._backends.interface import Tests
from gpuks._calibration import maxt
from gpuks._engine.job import Calibrate, Findings, Job, Measured, Record, Remarks

# Working bytes for a test that awaits its p-value.
TEST_BYTES = 256


class _Columns:
    """Fills whole records part by part, so that no result exists twice. The column varies fastest in memory."""

    def __init__(self, width: int) -> None:
        self.whole: Any = None
        self._width, self._filled = width, 0

    def _write(self, whole: Any, part: Any) -> Any:
        if part is None:
            return None
        if isinstance(part, tuple):
            return type(part)(*map(self._write, whole or [None] * len(part), part))
        if whole is None:
            whole = np.empty((self._width, *part.shape[1:]), part.dtype, order="F")
        whole = whole.astype(np.result_type(whole, part), copy=False)
        whole[self._filled : self._filled + len(part)] = part
        return whole

    def append(self, width: int, part: Any) -> None:
        self.whole = self._write(self.whole, part)
        self._filled += width


class Gatherer(Generic[Record]):
    """Tests wait together, so that they share permutations and repeats, until they take `limit` bytes."""

    def __init__(self, job: Job[Record], width: int, calibrate: Calibrate, limit: int) -> None:
        self._calibration, self._calibrate, self._limit = job.calibration, calibrate, limit
        self._records, self._pvalues = _Columns(width), _Columns(width)
        self._tests: list[Tests] = []
        self._rises: list[maxt.Rises] = []
        self._remarks: list[Remarks] = []
        self._waiting_columns = self._test_bytes = self._rise_bytes = 0

    def add(self, width: int, part: Measured[Record]) -> None:
        self._records.append(width, part.record)
        self._remarks.append(part.remarks)
        if part.pvalues is not None:
            self._pvalues.append(width, part.pvalues)
        if part.rises is not None:
            self._rises.append(part.rises)
            self._rise_bytes += 8 * part.rises.permuted.nbytes
        if self._rise_bytes > self._limit:
            self._rises, self._rise_bytes = [maxt.prune(maxt.join(self._rises))], 0
        if (tests := part.tests) is not None:
            self._tests.append(tests)
            self._waiting_columns += width
            self._test_bytes += TEST_BYTES * tests.statistic.size + 2 * (
                tests.ties.run_ends.nbytes + tests.designs.nbytes
            )
        if self._test_bytes > self._limit:
            self._settle()

    def _settle(self) -> None:
        if self._tests and self._calibration is not None:
            tests, width = Tests.join(self._tests), self._waiting_columns
            self._tests, self._waiting_columns, self._test_bytes = [], 0, 0
            self._pvalues.append(width, self._calibrate(tests, self._calibration).reshape(width, -1))

    def finish(self, backend: str) -> Findings[Record]:
        self._settle()
        return Findings(self._records.whole, self._pvalues.whole, backend, self._rises, Remarks.join(self._remarks))
