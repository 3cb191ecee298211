"""Runs the CUDA kernels without a GPU. It needs g++ and nm."""

from contextlib import contextmanager
from unittest import mock

from gpuks._backends.cuda import availability
from gpuks._device import driver as real_driver
from gpuks._device import variants
from tests.emulator.driver import EmulatedDriver, EmulatorError

__all__ = ["EmulatorError", "emulated_gpu"]


@contextmanager
def emulated_gpu(seed=0, *, memory=1 << 30, reported_memory=None, devices=1, sources=None, self_check=False):
    """Make `backend="cuda"` run on the emulator, through the product's own host code.

    `seed` sets the order of blocks, warps and lanes. `sources` replaces or adds kernel files by name. The
    product's known-answer check is taken as passed unless `self_check` is set. Yields the driver, which
    records the launches.
    """
    emulated = EmulatedDriver({**variants.sources(), **(sources or {})}, seed, memory, reported_memory, devices)
    verdicts = {} if self_check else {(emulated, device): None for device in range(devices)}
    with (
        mock.patch.object(real_driver, "load_driver", return_value=emulated),
        mock.patch.dict(availability._verdicts, verdicts),
    ):
        yield emulated
