"""NVRTC needs no GPU, so every variant is compiled for every architecture."""

import inspect
import re

import pytest

from gpuks._device import compiler, driver
from gpuks._device.variants import Variant, all_variants, sources
from tests.backends.cuda.resources import ARCHITECTURES, kernel_resources
from tests.emulator.driver import EmulatedDriver

pytest.importorskip("cuda.bindings.nvrtc", reason="needs the cuda12 or cuda13 extra")


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("variant", all_variants(), ids=str)
def test_no_spills_and_shared_memory_fits(variant, architecture):
    found, cubin = kernel_resources(variant, architecture)
    assert cubin.startswith(b"\x7fELF")
    assert len(found) == sources()[f"{variant.file}.cu"].count("__global__")
    for name, resources in found.items():
        assert resources.local_bytes == 0, name
        assert resources.shared_bytes <= 48 << 10, name


def test_a_spill_would_be_seen(monkeypatch):
    starved = {
        **sources(),
        "statistic.cu": sources()["statistic.cu"].replace("blocks_at(128", "blocks_at(32"),
    }
    monkeypatch.setattr(compiler, "sources", lambda: starved)
    assert kernel_resources(Variant.of("statistic", KEY_BITS=32), "sm_80")[0]["scan_tiles"].local_bytes > 0


def test_every_kernel_file_has_a_variant():
    assert {f"{variant.file}.cu" for variant in all_variants()} == {name for name in sources() if name.endswith(".cu")}


def test_cubins_are_cached_and_a_damaged_or_unwritable_cache_is_harmless(tmp_path, monkeypatch):
    compiled, compile_variant = [], compiler.compile_variant
    monkeypatch.setattr(compiler, "compile_variant", lambda *args: compiled.append(args) or compile_variant(*args))
    monkeypatch.setenv("GPUKS_CACHE_DIR", str(tmp_path))
    arguments = Variant.of("successive_maxima"), "sm_80"
    cubin = compiler.cached_cubin(*arguments)
    assert (compiler.cached_cubin(*arguments), len(compiled)) == (cubin, 1)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert (compiler.cached_cubin(*arguments), len(compiled)) == (cubin, 2)
    monkeypatch.setenv("GPUKS_CACHE_DIR", str(path / "inside a file"))
    assert compiler.cached_cubin(*arguments) == cubin


def test_the_driver_names_only_what_cupy_has():
    cupy = pytest.importorskip("cupy")
    used = re.findall(r"self\._(cupy|cuda|runtime)\.(\w+)", inspect.getsource(driver))
    modules = {"cupy": cupy, "cuda": cupy.cuda, "runtime": cupy.cuda.runtime}
    assert len(used) > 15
    assert [name for module, name in used if not hasattr(modules[module], name)] == []


def test_the_emulator_has_the_drivers_methods():
    for name, method in inspect.getmembers(driver.Driver, inspect.isfunction):
        if not name.startswith("_"):
            assert [*inspect.signature(getattr(EmulatedDriver, name)).parameters] == [
                *inspect.signature(method).parameters
            ]
