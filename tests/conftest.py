import shutil
import tomllib
from contextlib import nullcontext
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from gpuks._device.availability import find_problem
from tests.emulator import emulated_gpu

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

TESTS = Path(__file__).parent
SLOW = tomllib.loads((TESTS / "slow.toml").read_text(encoding="utf-8"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks what slow.toml lists, before `-m` selects by the marks."""
    begun = set()
    for item in items:
        function = f"{item.path.relative_to(TESTS).as_posix()}::{item.originalname}"
        first_case = function, item.callspec.params.get("backend") if hasattr(item, "callspec") else None
        if function in SLOW["every_case"] or (function in SLOW["later_cases"] and first_case in begun):
            item.add_marker("slow")
        begun.add(first_case)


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
