"""Imports point down the data flow, as docs/architecture.md says."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import gpuks
from tests.conftest import SLOW, TESTS

PACKAGE = Path(gpuks.__file__).parent
FILES = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def imports(path):
    """All that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


GRAPH = {name: set(imports(path)) for name, path in FILES.items()}


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) > len(FILES)


@pytest.mark.parametrize(
    ("room", "unknown"),
    [
        ("_selection", ["gpuks._engine", "gpuks._inputs", "gpuks._backends", "gpuks._calls"]),
        ("_engine", ["gpuks._backends.cpu", "gpuks._backends.cuda", "gpuks._selection", "gpuks._calls", "numba"]),
        ("_calibration", ["gpuks._backends.cpu", "gpuks._backends.cuda", "gpuks._engine", "numba"]),
        ("_backends", ["gpuks._inputs", "gpuks._calibration", "gpuks._engine", "pandas"]),
        ("_inputs", ["gpuks._backends", "gpuks._engine"]),
        ("_device", ["gpuks._backends", "gpuks._inputs"]),
        ("_calls", ["gpuks._backends", "gpuks._adapters", "gpuks._cli"]),
    ],
)
def test_a_room_knows_nothing_of(room, unknown):
    used = set().union(*(names for name, names in GRAPH.items() if name.startswith(f"gpuks.{room}.")))
    assert used
    assert [name for name in used if name.startswith(tuple(unknown))] == []


def test_the_numpy_backend_runs_every_call_without_numba():
    code = """
import sys, warnings
sys.modules["numba"] = sys.modules["llvmlite"] = None
import anndata, numpy as np, pandas as pd, gpuks
labels = np.arange(60) % 2
X = np.random.default_rng(0).poisson(1 + 9 * np.outer(labels, np.arange(6) < 3)).astype(float)
options = {"backend": "numpy", "n_permutations": 999}
for groups in (2, 4, 6):
    for method in ("auto", "permutation", "bound"):
        assert gpuks.ks_test(X, np.arange(60) % groups, method=method, **options).pvalue[0] < 0.2
assert gpuks.ks_statistic(X, labels, backend="numpy")[0] > 0.8
assert gpuks.screen(X, labels, correction="maxt", **options).selected.tolist() == [0, 1, 2]
assert gpuks.stability(X, labels, n_bootstraps=5, **options).frequency[0] == 1
assert gpuks.markers(X, np.arange(60) % 4, reference=0, **options).sign[0, 0] == 1
assert 0 in gpuks.screen_unlabelled(X, 2, **options).selected
assert gpuks.adi(X, X[:, :1], [[0]], labels, **options).value > 0.4
assert gpuks.screen(X, labels, strata=np.arange(60) % 3, **options).pvalue[0] < 1e-3
assert gpuks.screen_continuous(X, labels + np.arange(60) / 99, **options).pvalue[0] < 1e-3
assert gpuks.screen_iterative(X, labels, 1, backend="numpy").selected[0] < 3
assert gpuks.KSSelector(**options).fit(X, labels).get_support()[0]
adata = anndata.AnnData(np.log1p(X), pd.DataFrame({"kind": labels.astype(str)}, np.arange(60).astype(str)))
gpuks.rank_genes_groups(adata, "kind", **options)
assert adata.uns["rank_genes_groups"]["logfoldchanges"]["1"][0] > 2
with warnings.catch_warnings(record=True) as caught:
    gpuks.screen(X[:4], labels[:4], **options)
assert "no column can be selected" in str(caught[0].message)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_list_of_slow_tests_names_only_tests_that_exist():
    for name in [*SLOW["every_case"], *SLOW["later_cases"]]:
        file, _, function = name.partition("::")
        assert f"def {function}(" in (TESTS / file).read_text(encoding="utf-8"), name
