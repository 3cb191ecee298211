"""What the calls share where a study has strata or subjects: its jobs, its summary and its floor."""

import warnings
from fractions import Fraction

import numpy as np

from gpuks._calibration.arrangements import check_method, smallest_pvalue
from gpuks._calibration.methods import Calibration
from gpuks._calls.results import shown
from gpuks._design import Design
from gpuks._engine.design_jobs import DesignJob
from gpuks._engine.study import Study
from gpuks._groups import Contrasts
from gpuks._inputs.sampling import check_testable
from gpuks._limits import MAX_DESIGN_GROUPS
from gpuks._options import Compare
from gpuks._selection.floor import Floor, why_too_high
from gpuks._selection.rules import Rule

NAMED = 6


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
    return DesignJob(study.groups, study.sampling, testing, against_rest, uses_maxt)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:NAMED]) + (f" and {len(names) - NAMED:,} more" if len(names) > NAMED else "")


def _count(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"


def _compared_designs(study: Study, contrasts: Contrasts | None) -> list[Design]:
    """Without their rows, which may be many."""
    assert study.sampling is not None
    if contrasts is None:
        return [study.design]
    return [Design.of(contrasts.as_two_groups(group), study.sampling).outline() for group in contrasts.tested]


def unit_counts(study: Study) -> tuple[np.ndarray, str]:
    """Those of each group, and what a unit is called."""
    if study.sampling is None or study.sampling.subjects is None:
        return study.groups.sizes, "row"
    return study.design.group_units, "subject"


def rest_contrasts(study: Study, compare: Compare) -> Contrasts | None:
    return Contrasts.all_against_rest(study.groups) if compare == "rest" and study.groups.count > 2 else None


class DesignSummary:
    """A study's comparisons: that of all groups, or these contrasts."""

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
        if design.idle_strata.size and sampling.stratum_names is not None:
            names = _listed([shown(name) for name in sampling.stratum_names[design.idle_strata]])
            which = "unpaired subjects of " if design.n_paired else ""
            noun = "stratum" if design.idle_strata.size == 1 else "strata"
            lines.append(f"No evidence, for want of a second group, from {which}{noun} {names}.")
        elif design.idle_strata.size:
            lines.append("No evidence, for want of a second group, from the unpaired subjects.")
        if (lacking := np.count_nonzero(design.composition == 0, axis=0)).any():
            named = [f"{shown(self._study.labels[g])} ({lacking[g]:,})" for g in np.flatnonzero(lacking)]
            lines.append(f"Other blocks carry no evidence about a group that they lack: {_listed(named)}.")
        return lines

    def summary(self, calibration: Calibration | None) -> tuple[str, ...]:
        study = self._study
        units = [f"{shown(group)} ({n:,})" for group, n in zip(study.labels, study.design.group_units, strict=True)]
        lines = [f"Units are {unit_counts(study)[1]}s: {_listed(units)}.", *self._blocks()]
        if calibration is not None and not study.is_plain:
            if (floor := self.floor(calibration)) is not None and not floor.by_permutations:
                lines.append(f"The design allows no exact p-value below {floor}.")
            if any(design.is_lopsided for design in self._designs):
                lines.append(
                    "Where one group's units have clearly more rows than the others', a p-value is at least that of "
                    "the rows within their blocks."
                )
        return tuple(lines)

    def warn_of_weaknesses(self, stacklevel: int) -> None:
        """Of groups that share no block with any that they are compared with, or whose units no null describes."""
        if any(design.small_units_are_few for design in self._designs):
            warnings.warn(
                "one group has both fewer subjects than another and fewer rows for each, so p-values can be too small "
                "where subjects differ; subsample the subjects' rows to like numbers",
                stacklevel=stacklevel + 1,
            )
        if self._contrasts is None:
            alone = np.flatnonzero(~self._study.design.composition.any(axis=0))
        else:
            alone = self._contrasts.tested[[design.n_arrangements == 1 for design in self._designs]]
        if alone.size:
            names = _listed([repr(label) for label in self._study.labels[alone].tolist()])
            warnings.warn(
                f"there is no evidence about {'group' if alone.size == 1 else 'groups'} {names}: no stratum or subject "
                "has both such rows and others to compare them with",
                stacklevel=stacklevel + 1,
            )

    def warn_of_floor(self, pvalue: np.ndarray, rule: Rule, calibration: Calibration, stacklevel: int) -> None:
        """For a screen that keeps nothing."""
        factor = 1 if self._contrasts is None else self._study.groups.count
        floor = self.floor(calibration, rule.uses_maxt, factor)
        if reason := why_too_high(floor, pvalue, rule.alpha, rule.correction, rule.compare == "pairs"):
            warnings.warn(f"no column can be selected: {reason}", stacklevel=stacklevel + 1)
