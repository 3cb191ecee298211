"""Compares a backend's primitives with the oracle's on small, awkward inputs."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from gpuks._backends.interface import Arrangements, Backend, GapLimits, Replicates, SortedBlock, Tests, TiePatterns
from gpuks._backends.oracle.backend import OracleBackend
from gpuks._backends.stratified import PairUrns
from gpuks._backends.tilting import LANES, Affinities, Curves, Tilts
from gpuks._design import Design, Sampling
from gpuks._groups import Contrasts, Groups
from gpuks._weights import SCALE

# A sparse column stores about this many cells at most.
MOST_STORED = 4000
# Exact p-values and bounds agree to this, as logs. Sums and shares agree to so many digits.
TOLERANCE = 1e-9


class Check(NamedTuple):
    topic: Literal[
        "statistic",
        "second scan",
        "tie patterns",
        "tie summaries",
        "contrasts",
        "replicates",
        "exceedances",
        "exact tails",
        "bounds",
        "weights",
        "arrangements",
        "gates",
        "strata",
        "far tail",
        "fused",
        "one-sided",
    ]
    rows: int
    groups: int
    dtype: Any
    sparse: bool = False


# Between them the lengths reach every tier of the CPU's sorts and paths.
HOST_CHECKS = [
    *(Check("statistic", *case) for case in [(33, 3, np.int64), (2305, 70, np.float32), (9500, 2, np.float64)]),
    Check("statistic", 3000, 4, np.float64, sparse=True),
    Check("tie patterns", 330, 5, np.float64),
    Check("tie summaries", 200, 2, np.float64),
    Check("contrasts", 330, 5, np.float64, sparse=True),
    *(Check("replicates", 60, groups, np.float64) for groups in (2, 3)),
    *(Check("exceedances", 330, groups, np.float64) for groups in (2, 5, 17)),
    *(
        Check(topic, 70, 3, np.float64, sparse=True)
        for topic in ("weights", "arrangements", "gates", "strata", "far tail")
    ),
    Check("fused", 70, 5, np.float64),
    Check("exact tails", 200, 2, np.float64),
    Check("one-sided", 200, 2, np.float64),
    *(Check("bounds", 90, groups, np.float64) for groups in (2, 3)),
]


def _columns(rng: np.random.Generator, check: Check) -> Any:
    n, dtype = check.rows, check.dtype
    counts, normal = rng.poisson(1, n) * rng.choice([-1, 1], n), rng.normal(size=n)
    if np.dtype(dtype).kind == "i":
        values = np.column_stack([counts, counts + np.iinfo(dtype).max // 2, rng.permutation(n)]).astype(dtype)
    else:
        special, tiny = rng.choice([-np.inf, -0.0, 0.0, np.nan, np.inf], n), float(np.finfo(dtype).smallest_subnormal)
        values = np.column_stack([normal, counts, counts * tiny, special]).astype(dtype)
    if not check.sparse:
        return values
    from scipy.sparse import csc_array

    values[MOST_STORED:] = 0
    return csc_array(values)


def _listed(ties: TiePatterns) -> np.ndarray:
    ends = np.asarray(ties.run_ends)
    return np.concatenate([np.r_[ends[first:last], -1] for first, last in zip(ties.first, ties.last, strict=True)])


def _design_answers(block: SortedBlock, check: Check, groups: Groups) -> Iterator[tuple[str, Any]]:
    """With some subjects in several groups, and the others in three strata."""
    rows, columns = np.arange(check.rows), np.array([2, 0, 1])
    subjects = np.where(rows < 30, rows % 4, 4 + rows % 9 * groups.count + groups.codes)
    design = Design.of(groups, Sampling(subjects // groups.count % 3, subjects))
    reaching = np.arange(3), np.array([SCALE // 4, SCALE // 6, SCALE // 3]), range(1, 3)
    if check.topic == "arrangements":
        limits = GapLimits(np.zeros(3, np.int64), np.full(3, 2 * SCALE))
        yield "arranged gaps", block.arranged_gaps(Arrangements(design, 7), columns, range(30, 36), limits)
        yield "arranged exceedances", block.arranged_exceedances(Arrangements(design, 7), *reaching)
    elif check.topic == "gates":
        for period in (3, 16):  # the second group is rare in the second design
            own = Design.of(Groups((rows % period == 0).astype(np.uint16), 2), Sampling(rows // 35), period == 16)
            yield "exceedances at gates", block.arranged_exceedances(Arrangements(own, 7), *reaching)
    else:
        yield "weighted gaps", (gaps := block.weighted_gaps(design.weights, columns))
        yield from block.locate_gaps(design.weights, columns, gaps[:, 0])._asdict().items()
        yield "missing rows", sorted((column, row) for column, own in block.missing_rows().items() for row in own)


def _strata_answers(block: SortedBlock, check: Check, groups: Groups) -> Iterator[tuple[str, Any]]:
    """In four strata, of which the last has a single group and so weighs nothing."""
    rng, rows, places = np.random.default_rng(0), np.arange(check.rows), np.array([2, 0, 1], np.int32)
    design = Design.of(groups, Sampling(np.where((rows < 20) & (groups.codes == 0), 3, rows % 3)))
    if check.topic == "strata":
        slices, urns = block.slice_columns(design, np.arange(3)), PairUrns.of(design, np.arange(groups.count))
        yield "tails", slices.log_bounds(urns, places.astype(np.int64), np.array([0.3, 0.5, 0.8]))
        return
    cut = block.cut_columns(design, np.arange(3), rng.permutation(design.labels.size).astype(np.int32))
    yield from ((f"cuts' {name}", value) for name, value in cut.cuts._asdict().items())
    curves, is_first = Curves.of(design, np.arange(groups.count)[None]), np.arange(LANES) == 0
    for own in places[[1, 1]], places[[0, 2]]:
        shape = 2, 2, int(cut.cuts.n_cuts[own[0]])
        pairs = (rng.integers(groups.count, size=(2, 1, LANES)) + np.arange(2)[:, None]) % groups.count
        components = np.hstack([rng.integers(2 * shape[2], size=(2, 1, LANES)), pairs], dtype=np.int32)
        odds = rng.uniform(0.5, 2, (2, groups.count, LANES)).astype(np.float32)
        given, streams = np.where(is_first, own[:, None], -1), rng.integers(2**64, size=(2, LANES), dtype=np.uint64)
        tilts = Tilts(own, np.arange(2, dtype=np.int32), np.array([0, 0.2]), given, streams, components, odds)
        found = cut.tilted_samples(curves, Affinities(30 * rng.random(shape), rng.random(shape)), tilts)
        yield from (("tilted statistics", found.statistics), ("tilted ratios", found.ratios), ("shares", found.guesses))


def _block_answers(backend: Backend, check: Check, values: Any, groups: Groups) -> Iterator[tuple[str, Any]]:
    block = backend.sort(values)
    if check.topic in ("statistic", "second scan"):
        for _ in range(1 + (check.topic == "second scan")):
            yield from block.statistic(groups)._asdict().items()
    elif check.topic == "tie patterns":
        yield check.topic, _listed(block.tie_patterns(groups))
    elif check.topic in ("weights", "arrangements", "gates"):
        yield from _design_answers(block, check, groups)
    elif check.topic in ("strata", "far tail"):
        yield from _strata_answers(block, check, groups)
    elif check.topic == "one-sided":
        yield from ((f"one-sided {name}", value) for name, value in block.one_sided_gaps(groups)._asdict().items())
        for sign in (1, -1):
            gaps = block.contrast_statistics(Contrasts(groups, np.arange(2), None, sign), False)
            yield from (("one-sided contrasts", gaps.statistic), ("one-sided signs", gaps.sign))
    elif check.topic == "contrasts":
        for reference in (None, 0):
            contrasts = Contrasts(groups, np.arange(1, groups.count), reference)
            gaps = block.contrast_statistics(contrasts, reference is None)
            yield from ((f"contrast {name}", value) for name, value in gaps._asdict().items())
            yield "binding run ends", _listed(block.binding_run_ends(contrasts, gaps.statistic))
        totals = block.group_totals(groups)
        yield from (("sums", totals.sums[:-1]), ("non-zeros", totals.non_zeros))
    else:
        yield "bootstrap", block.replicate_statistics(Replicates("bootstrap", groups, 7, 4))
        maxima = block.successive_maxima(Replicates("permutation", groups, 7, 4), np.arange(values.shape[1]))
        yield "successive maxima", sorted(zip(*maxima, strict=True))


def _tests(oracle: Backend, values: Any, groups: Groups) -> Tests:
    """Each complete column with its own statistic and two larger ones, and one column in a design of its own."""
    block = oracle.sort(values[:, :2])
    statistic, sizes = block.statistic(groups).statistic, np.sort(groups.sizes)
    designs = np.stack([sizes, sizes + np.r_[-5, np.zeros(sizes.size - 2, int), 5]])
    every = np.r_[statistic, np.minimum(3 * statistic, 0.9), 0.8, 0.5, statistic[0]]
    return Tests(every, designs, np.arange(7) // 6, block.tie_patterns(groups).take(np.arange(7) % 2))


def _tail_answers(backend: Backend, check: Check, tests: Tests) -> Iterator[tuple[str, Any]]:
    if check.topic == "exceedances":
        yield check.topic, backend.exceedances(tests, 7, range(1, 2))
    elif check.topic == "fused":
        own = tests.take(np.arange(6))._replace(statistic=np.linspace(0.3, 0.7, 6))
        slicings = np.array([[0, 1]] if check.groups == 2 else [[0, 0, 1, 2, 2], [0, 1, 1, 2, 3]])
        yield "fused exceedances", backend.fused_exceedances(own, slicings, 7, range(1, 2))
    elif check.topic == "tie summaries":
        ties = tests.ties.take(tests.ties.first < tests.ties.last)
        yield from ((check.topic, backend.tie_summaries(ties)), ("tie fingerprints", backend.tie_fingerprints(ties)))
    elif check.topic == "exact tails":
        yield "tails", backend.exact_tails(tests)
    elif check.groups == 2:
        yield "tails", backend.two_group_bounds(tests, np.array([[check.rows, 0], [check.rows // 3] * 2] * 4)[:7])
    else:
        yield "tails", backend.several_group_bounds(tests)


def _on_each_side(backend: Backend, check: Check, tests: Tests) -> Iterator[tuple[str, Any]]:
    has_sides = check.groups == 2 and check.topic in ("exceedances", "exact tails", "bounds")
    for side in (0, 1, -1) if has_sides else (0,):
        yield from _tail_answers(backend, check, tests._replace(side=side))


def _agree(name: str, own: Any, right: Any) -> bool:
    if name == "tails":
        return np.allclose(own, right, rtol=0, atol=TOLERANCE)
    if name in ("sums", "shares"):
        return np.allclose(own, right, rtol=TOLERANCE, atol=0)
    return np.array_equal(own, right)


def find_disagreement(backend: Backend, checks: Iterable[Check]) -> str | None:
    """The first answer that differs from the oracle's, in words."""
    oracle = OracleBackend(np.zeros(1, np.uint8))
    for check in checks:
        rng = np.random.default_rng(0)
        values = _columns(rng, check)
        groups = Groups(rng.permutation(np.arange(check.rows) % check.groups).astype(np.uint16), check.groups)
        if check.topic in ("exceedances", "fused", "tie summaries", "exact tails", "bounds"):
            tests = _tests(oracle, values, groups)
            found, expected = (_on_each_side(each, check, tests) for each in (backend, oracle))
        else:
            found, expected = (_block_answers(each, check, values, groups) for each in (backend, oracle))
        for (name, own), (_, right) in zip(found, expected, strict=True):
            if not _agree(name, own, right):
                return f"wrong {name} for {check.rows:,} rows of {np.dtype(check.dtype)} in {check.groups} groups"
    return None


def reported(searches: Iterable[Callable[[], str | None]]) -> Iterator[str]:
    """What each finds wrong, or raises. A full device is no fault of the kernels, and ends the search."""
    for search in searches:
        try:
            wrong = search()
        except MemoryError:
            raise
        except Exception as error:
            wrong = f"{type(error).__name__}: {error}"
        if wrong:
            yield wrong


def list_disagreements(backend: Backend, checks: Iterable[Check]) -> Iterator[str]:
    """One for each check that fails."""
    return reported(partial(find_disagreement, backend, [check]) for check in checks)
