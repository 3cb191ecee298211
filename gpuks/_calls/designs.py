"""What the calls share where a study has strata or subjects: its jobs, its summary and its floor."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from gpuks._calibration.arrangements import check_method, smallest_pvalue
from gpuks._calibration.methods import Calibration
from gpuks._calls.results import shown
from gpuks._design import Design
from gpuks._engine.design_jobs import DesignJob
from gpuks._engine.job import Remarks
from gpuks._engine.study import Study
from gpuks._groups import Contrasts
from gpuks._inputs.sampling import check_centring, check_testable, count_strays
from gpuks._limits import MAX_DESIGN_GROUPS
from gpuks._options import Compare
from gpuks._selection.floor import Floor, why_too_high
from gpuks._selection.rules import Rule
from gpuks._warnings import warn_caller

NAMED = 6
# Blocks cost much power once they hold this share of the variance of a typical column's ranks.
FAR_APART = 0.4


def design_job(study: Study, testing: Calibration | None, compare: Compare, uses_maxt: bool = False) -> DesignJob:
    assert study.sampling is not None
    against_rest = compare == "rest" and study.groups.count > 2
    if not against_rest and study.groups.count > MAX_DESIGN_GROUPS:
        raise ValueError(
            f"the labels have {study.groups.count:,} groups, and with strata or subjects the limit is "
            f'{MAX_DESIGN_GROUPS}; markers, and a test with compare="rest", take more'
        )
    if testing is not None:
        check_testable(study.design, study.labels)
        if not against_rest:
            check_method(study.design, testing)
        check_centred_contrasts(study, rest_contrasts(study, compare))
    return DesignJob(study.groups, study.sampling, study.design, testing, against_rest, uses_maxt)


def check_centred_contrasts(study: Study, contrasts: Contrasts | None) -> None:
    centring, sampling = study.settings.centring, study.sampling
    if centring is not None and contrasts is not None and sampling is not None and sampling.subjects is not None:
        for group in contrasts.tested:
            check_centring(Design.of(contrasts.as_two_groups(group), sampling), centring.blocks)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED:,} more" if len(names) > NAMED else "")


def _count(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"


def _compared_designs(study: Study, contrasts: Contrasts | None) -> list[Design]:
    """Without their rows, which may be many."""
    if study.sampling is None:
        return []
    if contrasts is None:
        return [study.design]
    return [
        Design.of(contrasts.as_two_groups(group), study.sampling, bool(contrasts.sign)).outline()
        for group in contrasts.tested
    ]


def unit_counts(study: Study) -> tuple[np.ndarray, str]:
    """Those of each group, and what a unit is called."""
    if study.sampling is None or study.sampling.subjects is None:
        return study.groups.sizes, "row"
    return study.design.group_units, "subject"


def rest_contrasts(study: Study, compare: Compare) -> Contrasts | None:
    return Contrasts.all_against_rest(study.groups) if compare == "rest" and study.groups.count > 2 else None


class DesignSummary:
    """A study's comparisons: that of all groups, or these contrasts. Without a design it has nothing to say."""

    def __init__(self, study: Study, contrasts: Contrasts | None) -> None:
        self._study, self._contrasts = study, contrasts
        self._designs = _compared_designs(study, contrasts)

    def floor(self, calibration: Calibration, by_maxt: bool = False, factor: int = 1) -> Floor | None:
        """That of the comparison with the lowest, if each has one. `factor` multiplies its p-values."""
        floors = [smallest_pvalue(design, calibration, by_maxt) for design in self._designs]
        if None in floors:
            return None
        reached, total = min(filter(None, floors), key=lambda floor: Fraction(*floor))
        by_permutations = all(design.n_arrangements != total for design in self._designs)
        return Floor(min(reached * factor, total), total, by_permutations, f"{unit_counts(self._study)[1]}s")

    def _blocks(self) -> list[str]:
        design, sampling = self._study.design, self._study.sampling
        assert sampling is not None
        n_strata, lines = design.block_sizes.size - design.n_paired, []
        within = [_count(design.n_paired, "paired subject", "paired subjects")] if design.n_paired else []
        if n_strata and sampling.stratum_names is not None:
            within.append(_count(n_strata, "stratum", "strata"))
        elif n_strata:
            within.append(f"one block of {design.block_sizes[0]:,} unpaired subjects")
        lines.append(f"Labels are permuted within {' and '.join(within)}.")
        if design.n_split:
            lines.append(
                f"The strata split {_count(design.n_split, 'subject', 'subjects')}, whose groups are paired only "
                "where they share a stratum."
            )
        if self._study.settings.centring is not None:
            lines.append("Each column is centred on its median within each of those.")
        if design.idle_strata.size and sampling.stratum_names is not None:
            names = _listed([shown(name) for name in sampling.stratum_names[design.idle_strata]])
            which = "unpaired subjects of " if design.n_paired else ""
            noun = "stratum" if design.idle_strata.size == 1 else "strata"
            lines.append(f"No evidence, for want of a second group, from {which}{noun} {names}.")
        elif design.idle_strata.size:
            lines.append("No evidence, for want of a second group, from the unpaired subjects.")
        if (
            lacking := design.block_sizes.size - np.bincount(design.composition.groups, minlength=design.present.size)
        ).any():
            named = [f"{shown(self._study.labels[g])} is absent from {lacking[g]:,}" for g in np.flatnonzero(lacking)]
            lines.append(f"Strata or pairs that lack a group are not used for it: {_listed(named)}.")
        return lines

    def summary(self, calibration: Calibration | None) -> tuple[str, ...]:
        study = self._study
        if study.sampling is None:
            return ()
        units = [f"{shown(group)} ({n:,})" for group, n in zip(study.labels, study.design.group_units, strict=True)]
        lines = [f"Units are {unit_counts(study)[1]}s: {_listed(units)}.", *self._blocks()]
        if calibration is not None and not study.is_plain:
            if (floor := self.floor(calibration)) is not None and not floor.by_permutations:
                lines.append(f"The design allows no exact p-value below {floor}.")
            if not all(design.units_are_rows for design in self._designs):
                lines.append("Small p-values are also checked by permuting single rows, and the larger counts.")
        return tuple(lines)

    def weaknesses(self, remarks: Remarks) -> Iterator[str]:
        study = self._study
        assert study.sampling is not None
        if any(design.small_units_are_few for design in self._designs):
            yield (
                "one group has both fewer subjects than another and fewer rows for each, so p-values can be too small "
                "where subjects differ; subsample the subjects' rows to like numbers"
            )
        if strays := count_strays(study.groups, study.sampling):
            yield (
                f"{_count(strays, 'subject has', 'subjects have')} a few rows in a second group, as mislabelled rows "
                "would be. Such a subject counts as paired, and those few rows weigh as much as all its others, which "
                "hides differences; correct or drop them"
            )
        if remarks.separations and np.median(remarks.separations) >= FAR_APART:
            yield (
                f"the {'subjects' if study.design.n_paired else 'strata'} lie far apart in most columns, which hides "
                "differences within them; pass centre=True to compare them about their own medians"
            )
        if self._contrasts is None:
            alone = np.flatnonzero(study.design.permuted_units == 0)
        else:
            alone = self._contrasts.tested[[design.n_arrangements == 1 for design in self._designs]]
        if alone.size:
            names = _listed([repr(label) for label in study.labels[alone].tolist()])
            yield (
                f"there is no evidence about {'group' if alone.size == 1 else 'groups'} {names}: no stratum or subject "
                "has both such rows and others to compare them with"
            )

    def warn_of_weaknesses(self, remarks: Remarks) -> None:
        for weakness in self.weaknesses(remarks) if self._designs else ():
            warn_caller(weakness)

    def warn_of_floor(self, pvalue: np.ndarray, rule: Rule, calibration: Calibration) -> None:
        """For a screen that keeps nothing."""
        factor = 1 if self._contrasts is None else self._study.groups.count
        floor = self.floor(calibration, rule.uses_maxt, factor)
        if reason := why_too_high(floor, pvalue, rule.alpha, rule.correction, rule.compare == "pairs"):
            warn_caller(f"no column can be selected: {reason}")
