"""What the calls say and refuse under a design, and the bootstrap, scanpy and scikit-learn with one."""

import pickle
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import gpuks
from gpuks._backends.arranging import Clusters
from gpuks._backends.resampling import bootstrap_weights
from gpuks._engine.bootstrap_job import bootstrap_seed
from gpuks._engine.progress import Progress
from gpuks._engine.settings import Settings
from gpuks._engine.study import Study
from gpuks._options import read_seed
from tests.data import assert_same_result
from tests.designs.definition import SMALL, awkward_columns, from_units

DONORS = np.arange(8).repeat(10)
LABELS = np.where(DONORS < 4, "control", "case")
X = np.random.default_rng(0).normal(size=(80, 30)) + np.outer(DONORS >= 4, np.arange(30) == 0) * 9
GAPPY = np.where(np.outer(np.arange(80) == 3, np.arange(30) == 2), np.nan, X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": DONORS}, "wholly confounded with the strata: each of the 8 holds a single group"),
        ({"strata": LABELS, "subjects": np.arange(80) % 10}, "wholly confounded"),
        ({"strata": DONORS[1:]}, "80 rows but strata has 79 values"),
        ({"subjects": np.zeros((80, 2))}, "subjects must be one-dimensional"),
        ({"subjects": np.where(DONORS == 2, np.nan, DONORS)}, r"subject of row 20 is missing \(10 in all\)"),
        ({"strata": [None] * 80, "nan_policy": "omit"}, "every row's stratum is missing"),
        ({"subjects": LABELS}, "nothing can be tested: each group, such as 'case', is a single subject"),
        ({"subjects": np.zeros(80)}, "nothing can be tested"),
        ({"subjects": DONORS, "strata": np.arange(80) % 2}, "subject 0 has rows in strata 0 and 1"),
        ({"subjects": DONORS, "threshold": "dkw"}, '"dkw" does not apply with strata or subjects'),
        ({"subjects": DONORS, "method": "bound"}, "no bound is proven"),
        ({"subjects": DONORS, "method": "exact", "n_permutations": 69}, "all 70 arrangements"),
        ({"strata": DONORS % 2, "method": "exact"}, "more than 10,000,000"),
    ],
)
@pytest.mark.parametrize("call", [gpuks.screen, gpuks.stability])
def test_refusals(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(X, LABELS, **options)


@pytest.mark.parametrize("call", [gpuks.ks_statistic, gpuks.screen, gpuks.markers])
def test_missing_cells_cost_only_their_column_where_subjects_have_several_rows(call):
    with pytest.raises(ValueError, match=r'column 2 has 1 missing value .* several rows .* nan_policy="omit"'):
        call(GAPPY, LABELS, subjects=DONORS)
    with pytest.warns(
        UserWarning, match="1 column has missing values, and gets NaN|can be selected|can reach"
    ) as caught:
        found, whole = (call(values, LABELS, subjects=DONORS, nan_policy="omit") for values in (GAPPY, X))
    assert "gets NaN" in str(caught[0].message)
    assert caught[0].filename == __file__
    found, whole = (getattr(own, "pvalue", own) for own in (found, whole))
    np.testing.assert_array_equal(found, np.where(np.arange(30) == 2, np.nan, whole))


def test_a_stray_row_that_pairs_its_subject_gets_a_warning():
    donors = np.arange(16).repeat(40)
    values, labels = np.random.default_rng(0).normal(size=(640, 2)), (donors >= 8) ^ (np.arange(640) % 40 == 0)
    with pytest.warns(UserWarning, match="16 subjects have a few rows in a second group"):
        gpuks.ks_test(values, labels, subjects=donors, n_permutations=99)
    with warnings.catch_warnings(action="error"):
        # A rare kind of cell is no stray.
        gpuks.ks_test(values, np.arange(640) % 40 == 0, subjects=donors, n_permutations=99)


def test_progress_moves_while_a_block_is_permuted(monkeypatch):
    shares = []
    monkeypatch.setattr(Progress, "report_block", lambda own, start, width, share: shares.append(share))
    gpuks.markers(X, np.arange(80) % 4, strata=DONORS % 2, method="permutation", n_jobs=1)
    assert shares[0] < 0.05 < 0.75 < shares[-1] <= 1
    assert len(set(shares)) > 20


def test_other_refusals():
    with pytest.raises(ValueError, match=r'column 2 has 1 missing value .* nan_policy="omit"'):
        gpuks.ks_test(GAPPY, LABELS, strata=DONORS % 2)
    with pytest.raises(TypeError, match="strata must be a sequence"):
        gpuks.ks_test(X, LABELS, strata="batch")
    with pytest.raises(ValueError, match="obs has no column 'donor'"):
        gpuks.markers(anndata.AnnData(X), LABELS, subjects="donor")
    with pytest.raises(ValueError, match="the limit is 255"):
        gpuks.ks_statistic(np.arange(1024), np.arange(1024) // 4, strata=np.arange(1024) % 2)
    with pytest.raises(ValueError, match="nothing to resample"):
        gpuks.stability(X, LABELS, strata=np.arange(80) % 40)
    assert gpuks.ks_statistic(X, LABELS, subjects=LABELS)[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {},
            r'no p-value below 2/70 = 0.029, .* unless 18 columns .* correction="maxt", .* or more subjects would help',
        ),
        ({"correction": "holm"}, r"2/70 = 0.029, and 0.0017 is needed.* pseudobulk test"),
        ({"correction": "maxt", "alpha": 0.01}, r"2/70 = 0.029, and 0.01 is needed; more subjects would help"),
        (
            {"correction": "maxt", "n_permutations": 9},
            r"9 permutations give no p-value below 1/10 .* more n_permutations",
        ),
    ],
)
def test_few_donors_get_a_warning_with_what_would_help(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert gpuks.screen(X, LABELS, subjects=DONORS, **options).selected.size == 0
    with pytest.warns(UserWarning, match=message) as also:
        assert gpuks.stability(X, LABELS, subjects=DONORS, n_bootstraps=20, **options).frequency.max() < 0.5
    assert [warning.filename for warning in (*caught, *also)] == [__file__] * 2


def test_maxt_does_help_and_enough_donors_get_no_warning():
    with pytest.warns(UserWarning, match="no marker can reach .* 2/70"):
        gpuks.markers(X, LABELS, subjects=DONORS)
    with warnings.catch_warnings(action="error"):
        assert gpuks.screen(X, LABELS, subjects=DONORS, correction="maxt").selected.tolist() == [0]
        assert gpuks.screen(X[:, 1:], LABELS, subjects=np.arange(80) // 2).selected.size == 0
        assert gpuks.screen(X[:, 1:], LABELS, strata=DONORS % 2).selected.size == 0


def test_the_summary_gives_the_units_and_the_blocks_without_evidence():
    labels, design = SMALL["mixed"]
    result = gpuks.screen(awkward_columns(labels), labels, **design, threshold=0.5)
    assert str(result).splitlines()[1:8] == [
        "A threshold gives no bound on false keeps here.",
        "6 features; 34 rows in 3 groups: 0 (8), 1 (13), 2 (13)",
        "Units are subjects: 0 (3), 1 (4), 2 (4).",
        "Labels are permuted within 1 paired subject and 2 strata.",
        "The strata split 1 subject, whose groups are paired only where they share a stratum.",
        "No evidence, for want of a second group, from unpaired subjects of stratum 2.",
        "Strata or pairs that lack a group are not used for it: 1 is absent from 1, 2 is absent from 1.",
    ]
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert "Units are subjects: 0 (3)" in str(
        gpuks.markers(awkward_columns(labels), labels, **design, correction="none")
    )


def test_a_group_in_a_stratum_of_its_own_is_named():
    labels, design = from_units([(0, 0, 0, 9), (0, 0, 1, 9), (1, 0, 2, 9)], columns=["strata"])
    values = labels + np.random.default_rng(0).random(27)
    with pytest.warns(UserWarning, match="no evidence about group 2"):
        result = gpuks.markers(values, labels, **design)
    assert (result.statistic[2, 0], result.pvalue[2, 0], result.sign[:, 0].tolist()) == (0, 1, [-1, 1, 0])
    with pytest.warns(UserWarning, match="no evidence about group 2"):
        assert gpuks.ks_test(values, labels, **design).pvalue[0] < 1e-3


def test_few_and_small_subjects_get_a_warning():
    donors = np.arange(16).repeat([2] * 4 + [6] * 12)
    with pytest.warns(UserWarning, match="fewer subjects than another and fewer rows for each") as caught:
        gpuks.ks_test(X, donors < 4, subjects=donors, n_permutations=99)
    assert [warning.filename for warning in caught] == [__file__]
    donors = np.arange(16).repeat([14] * 4 + [2] * 12)
    with warnings.catch_warnings(action="error"):
        assert "by permuting single rows" in str(gpuks.ks_test(X, donors < 4, subjects=donors, n_permutations=99))


def test_a_design_column_in_another_order_gets_a_warning():
    with pytest.warns(UserWarning, match=r"pass subjects.loc\[X.index\]"):
        gpuks.ks_statistic(pd.DataFrame(X), LABELS, subjects=pd.Series(DONORS)[::-1])
    adata = anndata.AnnData(X)
    with pytest.warns(UserWarning, match=r"pass subjects.loc\[X.obs_names\]"):
        gpuks.ks_statistic(adata, LABELS, subjects=pd.Series(DONORS, adata.obs_names)[::-1])


def test_a_threshold_may_exceed_one_as_the_statistic_may():
    # Groups 0 and 2 meet group 1 in strata of their own, and lie on opposite sides of it.
    labels, strata = np.repeat([0, 1, 1, 2], [1, 9, 9, 1]), np.arange(20) // 10
    values = np.repeat([0, 1, 0, 1], [1, 9, 9, 1])
    result = gpuks.screen(values, labels, strata=strata, threshold=1.5)
    assert (result.statistic[0], result.selected.size) == (pytest.approx(1.8), 1)


@pytest.mark.parametrize("name", ["strata that lack a group", "unequal donors", "pairs", "mixed"])
def test_stability_equals_resampling_the_units_and_screening(name):
    labels, design = SMALL[name]
    values, count, study = awkward_columns(labels), 12, Study(labels, labels, Settings(), **design)
    clusters, strata = Clusters.of(study.groups, study.sampling), design.get("strata", np.zeros(labels.size))
    draws, kept = bootstrap_weights(clusters.classes, bootstrap_seed(read_seed(0)), np.arange(count)), []
    for times in draws:
        drawn = [np.flatnonzero(clusters.of_row == cluster) for cluster in np.repeat(np.arange(times.size), times)]
        rows, copies = np.concatenate(drawn), np.repeat(np.arange(len(drawn)), list(map(len, drawn)))
        assert sorted(own for part in drawn for own in set(zip(strata[part], labels[part], strict=True))) == sorted(
            own[1:] for own in set(zip(clusters.of_row, strata, labels, strict=True))
        )
        kept.append(gpuks.ks_statistic(values[rows], labels[rows], strata=strata[rows], subjects=copies) > 0.4001)
    assert draws.max() > 1
    found = gpuks.stability(values, labels, **design, n_bootstraps=count, threshold=0.4001)
    np.testing.assert_array_equal(found.frequency, np.mean(kept, axis=0))


@pytest.mark.parametrize(
    "options", [{"correction": "maxt"}, {"correction": "holm"}, {"compare": "rest"}, {"compare": "rest", "top_k": 1}]
)
def test_stability_tells_a_donors_own_shift_from_a_groups(options):
    rng, donors = np.random.default_rng(0), np.arange(24).repeat(20)
    values, labels = rng.normal(size=(480, 6)) + rng.normal(size=(24, 6))[donors], donors % 3
    values[:, 0] += 9 * (labels == 2)
    options = {**options, "n_bootstraps": 20, "n_permutations": 1999}
    frequency = gpuks.stability(values, labels, subjects=donors, **options).frequency
    assert frequency[0] == 1
    assert frequency[1:].mean() < 0.3


def test_rank_genes_groups_stores_the_markers_of_the_design():
    obs = pd.DataFrame({"kind": LABELS, "donor": DONORS}, np.arange(80).astype(str))
    adata = anndata.AnnData(np.abs(X), obs)
    gpuks.rank_genes_groups(adata, "kind", subjects="donor", corr_method="none")
    stored, expected = (
        adata.uns["rank_genes_groups"],
        gpuks.markers(np.abs(X), LABELS, subjects=DONORS, correction="none"),
    )
    genes = stored["names"]["case"].astype(int)
    assert (genes[0], stored["params"]["subjects"], stored["pvals"]["case"][0]) == (0, "donor", 2 / 70)
    np.testing.assert_array_equal(stored["pvals"]["case"], expected.pvalue[0, genes])


def test_the_selector_gets_the_design_directly_and_by_routing():
    expected = gpuks.screen(X, LABELS, subjects=DONORS, correction="maxt")
    assert_same_result(gpuks.KSSelector(correction="maxt").fit(X, LABELS, subjects=DONORS).result_, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        selector = gpuks.KSSelector(correction="maxt").set_fit_request(subjects="donors", strata=True)
        model = make_pipeline(selector, LogisticRegression()).fit(X, LABELS, donors=DONORS, strata=np.zeros(80))
    assert_same_result(model[0].result_, expected)
