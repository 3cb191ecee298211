"""The power of gpuks beside other tests: `python -m bench.other_tests` rewrites the tables of docs/other-tests.md."""

import numpy as np
from scipy import stats

import gpuks
from bench.report import replace_section, table

LEVEL = 0.002
GENES, CELLS = 4000, 500
DONOR_GENES, DONOR_CELLS, DONOR_SD = 1000, 40, 0.3
SHAPE = CELLS, GENES


def _normal(rng):
    return rng.normal(size=SHAPE)


def _heavy_tailed(rng):
    return rng.standard_cauchy(SHAPE)


def _responders(rng):
    return _normal(rng) + 4 * (np.arange(CELLS) < CELLS // 20)[:, None]


def _two_states(rng):
    return rng.choice([-0.9, 0.9], SHAPE) + np.sqrt(1 - 0.9**2) * _normal(rng)


# How the control cells are drawn, and how the treated ones are.
CHANGES = {
    "Nothing changes": (_normal, _normal),
    "All cells move by 0.25 SD": (_normal, lambda rng: _normal(rng) + 0.25),
    "Counts rise from a mean of 2 to 2.35": (lambda rng: rng.poisson(2, SHAPE), lambda rng: rng.poisson(2.35, SHAPE)),
    "5% of the cells move by 4 SD": (_normal, _responders),
    "All cells move by 0.4, with Cauchy noise": (_heavy_tailed, lambda rng: _heavy_tailed(rng) + 0.4),
    "The SD grows by half": (_normal, lambda rng: 1.5 * _normal(rng)),
    "The cells split into two states, with the same mean and SD": (_normal, _two_states),
    "Counts keep their mean of 2, and their variance doubles": (
        lambda rng: rng.poisson(2, SHAPE),
        lambda rng: rng.negative_binomial(2, 0.5, SHAPE),
    ),
}


def _powers(pvalues, mark_best=True):
    powers = [np.mean(own <= LEVEL) for own in pvalues]
    if not mark_best:
        return [f"{power:.3f}" for power in powers]
    best = round(max(powers), 2)
    return [f"**{power:.2f}**" if round(power, 2) == best > 0.01 else f"{power:.2f}" for power in powers]


def independent_cells():
    rows = []
    for seed, (change, draws) in enumerate(CHANGES.items()):
        rng = np.random.default_rng(seed)
        control, treated = (draw(rng) for draw in draws)
        pvalues = [
            gpuks.ks_2samp(control, treated).pvalue,
            stats.mannwhitneyu(control, treated).pvalue,
            stats.ttest_ind(control, treated, equal_var=False).pvalue,
        ]
        rows.append([change, *_powers(pvalues, mark_best=draws[0] is not draws[1])])
    return (
        f"{table(['What the treatment does', 'gpuks', 'Wilcoxon', 't-test'], rows)}\n\n"
        f"Each row is {GENES:,} simulated genes, in {CELLS} control and {CELLS} treated cells. Values are normal "
        "unless the row says otherwise, and the control's counts are Poisson. SD is the standard deviation. The tests "
        "are `gpuks.ks_2samp`, SciPy's `mannwhitneyu` and Welch's t-test. A power has a standard error of at most "
        f"{0.5 / GENES**0.5:.3f}."
    )


def _study(n_donors, shift, spread):
    """Each cell's values, group and donor, with `n_donors` in each group."""
    rng = np.random.default_rng(n_donors)
    donor = np.repeat(np.arange(2 * n_donors), DONOR_CELLS)
    is_case = donor >= n_donors
    X = rng.normal(size=(donor.size, DONOR_GENES))
    X[is_case] = spread * X[is_case] + shift
    return X + rng.normal(0, DONOR_SD, (2 * n_donors, DONOR_GENES))[donor], is_case, donor


def _donor_pvalues(X, is_case, donor):
    means = X.reshape(-1, DONOR_CELLS, DONOR_GENES).mean(axis=1)
    return [gpuks.ks_test(X, is_case, subjects=donor).pvalue, stats.ttest_ind(*np.split(means, 2)).pvalue]


def few_donors():
    rows = []
    for n_donors in (3, 4, 5, 6, 8, 12):
        X, is_case, _ = _study(n_donors, 0, 1)
        rows.append(
            [
                n_donors,
                *_powers(_donor_pvalues(*_study(n_donors, 1, 1))),
                *_powers(_donor_pvalues(*_study(n_donors, 0, 2))),
                f"{np.mean(gpuks.ks_test(X, is_case).pvalue <= LEVEL):.2f}",
            ]
        )
    header = ["Donors in each group", "Shift: gpuks", "Shift: pseudobulk", "Spread: gpuks", "Spread: pseudobulk"]
    return (
        f"{table([*header, 'No change, donors ignored'], rows)}\n\n"
        f"Each figure is from {DONOR_GENES:,} simulated genes. A donor has {DONOR_CELLS} normal cells with an SD of 1, "
        f"and donors' means differ with an SD of {DONOR_SD}. *Shift* raises the cases by 1, and *spread* doubles the "
        "SD of their cells. gpuks is `ks_test` with `subjects=donor`, and pseudobulk is Student's t-test of the "
        "donors' means. The last column is `ks_test` without `subjects`, on genes that the disease does not change: "
        f"it should be {LEVEL}. A figure has a standard error of at most {0.5 / DONOR_GENES**0.5:.3f}."
    )


def main():
    for heading, measure in (("Power with independent cells", independent_cells), ("Power with donors", few_donors)):
        body = measure()
        print(f"## {heading}\n\n{body}\n", flush=True)
        replace_section("other-tests.md", heading, body)


if __name__ == "__main__":
    main()
