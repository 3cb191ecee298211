import shutil
from contextlib import nullcontext

import matplotlib
import pytest
from hypothesis import settings

from gpuks._device.availability import find_problem
from tests.emulator import emulated_gpu

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def emulator():
    """The `emulated_gpu` context manager."""
    if not shutil.which("g++"):
        pytest.skip("the emulator needs g++")
    return emulated_gpu


@pytest.fixture(params=["cpu", "cuda"])
def backend(request):
    """Each fast backend's name. "cuda" is a real GPU if there is one, and otherwise the emulator."""
    emulate = request.param == "cuda" and find_problem() is not None
    seed = sum(request.node.name.encode())
    with request.getfixturevalue("emulator")(seed) if emulate else nullcontext():
        yield request.param
