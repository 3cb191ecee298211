"""`gpuks compile`, and the help of every flag."""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gpuks._cli import compile as command
from gpuks._cli.arguments import make_parser
from gpuks._device import compiler
from gpuks._device.variants import Variant

ROOT = Path(__file__).parents[2]
# In a process of its own, whose kernels have only the signatures that it has called. They come from the usual cache.
COVERAGE = """
import importlib, pkgutil, warnings, pytest
from gpuks._backends import cpu
from gpuks._backends.cpu.native.jit import KERNELS
from gpuks._cli.rehearsals import REHEARSALS

def signatures():
    return {(name, types) for name, kernel in KERNELS.items() for types in kernel.signatures}

for module in pkgutil.walk_packages(cpu.__path__, f"{cpu.__name__}."):
    importlib.import_module(module.name)
with warnings.catch_warnings(action="ignore"):
    for rehearse in REHEARSALS.values():
        rehearse()
rehearsed = signatures()
assert not (missed := KERNELS.keys() - {name for name, _ in rehearsed}), f"no rehearsal reaches {missed}"
assert pytest.main(["-q", "-p", "no:cacheprovider", "tests/test_docs.py", "-k", "examples or tutorials"]) == 0
assert not (missed := signatures() - rehearsed), f"the docs need {missed}, which no rehearsal compiles"
"""


@pytest.mark.slow
def test_the_rehearsals_reach_every_kernel_and_all_that_the_docs_need():
    done = subprocess.run([sys.executable, "-c", COVERAGE], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr


@pytest.mark.slow
def test_a_part_is_compiled_once_and_then_used(tmp_path):
    def gpuks(words):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "GPUKS_ALWAYS_COMPILE": ""}
        return subprocess.check_output([sys.executable, "-m", "gpuks", *words.split()], cwd=ROOT, env=environment)

    assert b"this processor: compiled, in " + os.fsencode(tmp_path) in gpuks("compile --only float64")
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.kernel")}
    assert b"already compiled" in gpuks("compile --only float64")
    assert b"Backend: cpu" in gpuks("demo --threshold 0.5")
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.kernel")} == files


def test_shared_cubins_are_found_by_a_user_without_a_cache(run, monkeypatch, tmp_path):
    pytest.importorskip("cuda.bindings.nvrtc", reason="needs the cuda12 or cuda13 extra")
    variant = Variant.of("successive_maxima")
    monkeypatch.setattr(command, "all_variants", lambda: [variant])
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setenv("GPUKS_CACHE_DIR", os.devnull)
    outcome = run("compile --shared --only cuda --architecture sm_80")
    assert (outcome.status, "1 of 1 parts" in outcome.err) == (0, True)
    expected = compiler.compile_variant(variant, "sm_80")[0]
    monkeypatch.delattr(compiler, "compile_variant")
    assert compiler.cached_cubin(variant, "sm_80") == expected
    assert "cannot be written; set GPUKS_CACHE_DIR" in run("compile --only cuda").err
    assert "sm_12 is none of those" in run("compile --architecture sm_12").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--only sorting", "names no part; the parts are cpu, cuda, exact"),
        ("--n-jobs 0", "--n-jobs must not be 0"),
        ("--shared --only cpu", "cannot be written; use --shared as the owner"),
    ],
)
def test_refusals(run, monkeypatch, flags, message):
    monkeypatch.setattr(sys, "prefix", os.devnull)
    outcome = run(f"compile {flags}")
    assert (outcome.status, message in outcome.err) == (1, True), outcome.err


def test_every_flag_says_more_than_its_default():
    (commands,) = (action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction))
    helps = {action.dest: action.help for parser in commands.choices.values() for action in parser._actions}
    assert len(helps) > 50
    assert [name for name, text in helps.items() if len(re.sub(r"\(.*\)", "", text or "").split()) < 4] == []
