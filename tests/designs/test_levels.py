"""Seeded studies of noise under designs, and real and simulated cohorts."""

import itertools
import runpy

import anndata
import numpy as np
import pytest
from scipy import sparse, stats

import gpuks
from bench import levels, workloads
from bench.designs import pseudobulk
from bench.groups import working_bytes
from tests.data import shared

pytestmark = pytest.mark.filterwarnings("ignore:no (column|marker) can")
EXCHANGEABLE, LOPSIDED = list(levels.NULL_DESIGNS)[:-2], list(levels.NULL_DESIGNS)[-2:]


def assert_level(pvalue, least):
    for level in (0.05, 0.01):
        assert np.count_nonzero(pvalue <= level) <= stats.binom.isf(0.002, pvalue.size, level)
    assert np.mean(pvalue <= 0.05) > least


@pytest.mark.parametrize("name", EXCHANGEABLE)
def test_the_level_holds(name):
    studies = 50 if "missing" in name else 120
    pvalue, errors = levels.null_shares(name, studies, 12, 399)
    assert_level(pvalue, least=0.02)
    assert errors <= levels.most_by_chance(studies)


@pytest.mark.parametrize("name", EXCHANGEABLE[:4])
def test_the_same_noise_fools_the_plain_test(name):
    X, labels, _ = levels.null_study(name, 0, 150)
    assert np.mean(gpuks.ks_test(X, labels, compare="rest").pvalue <= 0.05) > 0.25


@pytest.mark.parametrize("name", LOPSIDED)
def test_the_level_holds_where_one_groups_units_are_the_smaller(name):
    pvalue, errors = levels.null_shares(name, 40, 30, 399, subject_spread=0)
    assert_level(pvalue, least=0.003)
    assert errors <= levels.most_by_chance(40)
    X, labels, options = levels.null_study(name, 0, 30)
    X[:, 0] += 5 * labels
    result = gpuks.screen(X, labels, **options, correction="maxt")
    assert 0 in result.selected
    assert "checked by permuting single rows" in str(result)
    with levels.units_alone():
        assert np.mean(levels.null_shares(name, 10, 30, 399, subject_spread=0)[0][:, 2::3] <= 0.05) > 0.15


def test_four_small_donors_against_eight_stay_near_the_level():
    assert 0.02 < np.mean(levels.few_small_donors(60, 60) <= 0.05) < 0.08


@pytest.mark.parametrize("kind", ["lanes", "lopsided lanes"])
def test_a_donor_in_several_batches_is_one_pair(kind):
    """Each donor responds in its own direction, and in the second kind each condition lies mostly in one batch."""
    rng, donors, labels = np.random.default_rng(0), np.arange(800) // 100, np.arange(800) % 2
    batches = rng.integers(0, 4, 800) if kind == "lanes" else labels ^ (np.arange(800) % 10 < 2)
    responses = rng.normal(size=(8, 400))[donors] * labels[:, None] * (kind == "lanes")
    X = rng.normal(size=(800, 400)) + responses + rng.normal(size=(4, 400))[batches]
    result = gpuks.ks_test(X, labels, subjects=donors, strata=batches, n_permutations=499)
    assert "within 8 paired subjects." in str(result)
    assert_level(result.pvalue, least=0.01)


def test_markers_of_a_rare_kind_of_cell_hold_their_level():
    labels, donors = np.tile(np.repeat(["T", "B", "rare"], [150, 60, 4]), 10), np.arange(10).repeat(214)
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.lognormal(-3.5, 1, 400) * rng.lognormal(0, 0.5, (10, 400))[donors])
    for pvalue in gpuks.markers(X, labels, subjects=donors, n_permutations=1999).pvalue:
        assert_level(pvalue, least=0)


def test_the_level_holds_where_sizes_follow_the_group_and_vary_widely_too():
    sizes = np.geomspace(10, 200, 10).astype(int)
    donors = np.repeat(np.arange(20), np.r_[sizes, 4 * sizes])
    X = sparse.random_array((donors.size, 12_000), density=0.004, format="csc", random_state=0) > 0
    assert_level(gpuks.ks_test(X, donors < 10, subjects=donors, n_permutations=499).pvalue, least=0.002)


def test_one_condition_of_many_subjects_holds_its_level_against_their_other_two():
    labels, subjects = np.arange(300) % 3, np.arange(300) // 3
    X = sparse.random_array((300, 8000), density=0.04, format="csc", random_state=0) > 0
    options = {"subjects": subjects, "groups": [0], "n_permutations": 1999, "method": "permutation"}
    by_chance = stats.binom.isf(0.002, 8000, 0.002)
    assert np.count_nonzero(gpuks.markers(X, labels, **options).pvalue <= 0.002) <= by_chance
    with levels.units_alone():
        assert np.count_nonzero(gpuks.markers(X, labels, **options).pvalue <= 0.002) > by_chance


def test_holm_holds_its_level_below_the_permutations_floor():
    X, labels, options = levels.null_study("Unequal batches that lack groups", 0, 20_000)
    result = gpuks.ks_test(X, labels, **options, n_permutations=99)
    assert result.pvalue.min() < 5e-4
    assert levels.false_keeps(result.pvalue.reshape(200, 100))[0] <= levels.most_by_chance(200)
    assert_level(result.pvalue, least=0.02)


@pytest.fixture(scope="module")
def glioblastoma():
    return anndata.read_h5ad(shared("data/glioblastoma/glioblastoma.h5ad"))


def test_no_split_of_the_patients_keeps_a_gene(glioblastoma):
    controls = glioblastoma[glioblastoma.obs["condition"] == "ctrl"].copy()
    patients = controls.obs["patient_id"]
    splits = [patients.isin(pair) for pair in itertools.combinations(patients.unique(), 2)]
    assert gpuks.screen(controls, splits[0]).selected.size > 240
    for split in splits:
        with pytest.warns(UserWarning, match="no p-value below 1/10"):
            assert gpuks.screen(controls, split, subjects="patient_id").selected.size == 0


def test_strata_drop_a_label_that_follows_the_patient_and_keep_the_treatment(glioblastoma):
    controls = glioblastoma[glioblastoma.obs["condition"] == "ctrl"].copy()
    shares = np.array([0.1, 0.3, 0.5, 0.7, 0.9])[controls.obs["patient_id"].cat.codes]
    labels = np.random.default_rng(0).random(shares.size) < shares
    assert gpuks.screen(controls, labels, correction="holm").selected.size > 100
    assert gpuks.screen(controls, labels, strata="patient_id", correction="holm").selected.size == 0
    treated = gpuks.screen(glioblastoma, "condition", strata="patient_id", correction="holm")
    assert treated.selected.size >= 150
    leader = treated.ranking[0]
    assert (treated.feature_names[leader], treated.statistic[leader].round(4)) == ("MT-RNR2", 0.4392)


def test_the_cohorts_true_genes_are_found():
    X, labels, donors = runpy.run_path(str(shared("workloads.py")))["cohort"]()
    kept = gpuks.screen(X, labels, subjects=donors).selected
    assert np.count_nonzero(kept < 100) >= 90
    assert np.count_nonzero(kept >= 100) <= 15


def test_a_change_of_spread_is_found_where_pseudobulk_fails():
    X, labels, donors = workloads.cohort(0, 100, "spread")
    assert np.count_nonzero(gpuks.screen(X, labels, subjects=donors).selected < 5) >= 4
    assert np.count_nonzero(pseudobulk(X, labels, donors)[:5] < 0.01) <= 1


@pytest.mark.parametrize("option", ["strata", "subjects"])
def test_max_memory_is_followed(option):
    (X, labels), budget = workloads.cells(0, 5000, 1000), 4_000_000
    options = {option: np.arange(5000) % 16, "backend": "cpu", "max_memory": budget, "n_permutations": 999}
    gpuks.screen(X, labels % 2, **options)
    assert working_bytes(gpuks.screen, X, labels % 2, **options) < budget


@pytest.mark.parametrize(("n_groups", "n_strata", "n"), [(120, 3000, 60_000), (255, 70_000, 210_000)])
def test_many_groups_in_many_strata_stay_within_twice_the_budget(n_groups, n_strata, n):
    rng, budget = np.random.default_rng(0), 32 << 20
    X, labels, strata = rng.normal(size=(n, 2)), rng.integers(n_groups, size=n), np.arange(n) % n_strata
    options = {"backend": "cpu", "max_memory": budget, "n_permutations": 63}
    gpuks.screen(X[:, :1], labels, strata=strata, **options)
    assert working_bytes(gpuks.screen, X, labels, strata=strata, **options) < 2 * budget
