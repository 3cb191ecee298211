"""The tables that scanpy keeps for markers, made a few groups at a time so that nothing large exists twice."""

from collections import Counter
from typing import Any

import numpy as np

from gpuks._engine.contrast_job import Contrasted
from gpuks._engine.job import Findings
from gpuks._groups import Contrasts
from gpuks._selection import corrections
from gpuks._selection.rules import rank

# What scanpy adds to both means, so that a fold change is finite where a gene is not expressed.
PSEUDO_MEAN = 1e-9
LARGEST_EXPONENT = 100.0
TESTS_AT_ONCE = 1 << 18
_DTYPES = {"scores": "float32", "logfoldchanges": "float32", "pvals": "float64", "pvals_adj": "float64"}


def field_names(labels: np.ndarray) -> list[str]:
    """The tables are record arrays, whose fields need distinct names."""
    names = [str(label) for label in labels]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"several labels read {repeated[0]!r} as text, which names scanpy's tables; rename them")
    return names


class Tables:
    """Its arrays have a line for each group."""

    def __init__(self, findings: Findings[Contrasted], contrasts: Contrasts, names: list[str], genes: Any) -> None:
        found = findings.record
        assert found.totals is not None
        assert findings.pvalues is not None
        self._found, self._pvalue = found, findings.pvalues.pvalue.T
        self._contrasts, self._names, self._genes = contrasts, names, genes
        self._sums, self._non_zeros = found.totals.sums.T, found.totals.non_zeros.T
        self._sizes = contrasts.groups.sizes[:, None] if found.sizes is None else found.sizes.T
        self._fields = [names[code] for code in contrasts.tested]

    def look_like_counts(self) -> bool:
        """Whether every group's sums are whole numbers, none negative, and some values are above one."""
        whole = all(((line >= 0) & (line == np.floor(line))).all() for line in self._sums)
        return whole and bool((self._sums > self._non_zeros).any())

    def _means(self, totals: np.ndarray, whole: tuple[Any, Any], codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of these groups, and of what they are set against. `whole` holds the totals and sizes over all groups."""
        own, sizes, reference = totals[codes], self._sizes[codes], self._contrasts.reference
        with np.errstate(all="ignore"):
            if reference is None:
                return own / sizes, (whole[0] - own) / (whole[1] - sizes)
            return own / sizes, totals[[reference]] / self._sizes[[reference]]

    def ranked(self, correction: str, log_base: float, n_genes: int | None, by_size: bool) -> dict[str, np.recarray]:
        genes, fields = self._genes.to_numpy(object), self._fields
        count, step = genes[:n_genes].size, max(TESTS_AT_ONCE // genes.size, 1)
        names = np.recarray(count, [(field, "O") for field in fields])
        tables = {name: np.empty((count, len(fields)), dtype) for name, dtype in _DTYPES.items()}
        whole = self._sums.sum(axis=0), self._sizes.sum(axis=0)
        for start in range(0, len(fields), step):
            part = slice(start, start + step)
            statistic, pvalue = self._found.statistic.T[part], self._pvalue[part]
            scores = self._found.sign.T[part] * statistic
            own, other = (
                mean * np.log(log_base) for mean in self._means(self._sums, whole, self._contrasts.tested[part])
            )
            adjusted = corrections.adjust(pvalue, correction)
            orders = rank(statistic if by_size else scores)[:, :count]
            for table, lines in zip(tables.values(), (scores, _log2_ratio(own, other), pvalue, adjusted), strict=True):
                table[:, part] = np.take_along_axis(lines, orders, axis=1).T
            # NumPy gives the field of an empty label a name of its own.
            for field, order in zip((names.dtype.names or ())[part], orders, strict=True):
                names[field] = genes[order]
        records = {name: table.view([(field, table.dtype) for field in fields])[:, 0] for name, table in tables.items()}
        return {"names": names, **{name: table.view(np.recarray) for name, table in records.items()}}

    def shares(self) -> dict[str, Any]:
        """Of the cells that are not zero."""
        import pandas as pd

        whole, reference = (self._non_zeros.sum(axis=0), self._sizes.sum(axis=0)), self._contrasts.reference
        own, other = self._means(self._non_zeros, whole, self._contrasts.tested)
        shares = pd.DataFrame(own.T, self._genes, self._fields)
        if reference is None:
            return {"pts": shares, "pts_rest": pd.DataFrame(other.T, self._genes, self._fields)}
        shares[self._names[reference]] = other[0]
        return {"pts": shares}


def _log2_ratio(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of exp(mean) - 1 + PSEUDO_MEAN. What a mean has beyond LARGEST_EXPONENT is added afterwards, as a logarithm."""
    first, second = np.minimum(own, LARGEST_EXPONENT), np.minimum(other, LARGEST_EXPONENT)
    with np.errstate(all="ignore"):
        ratio = (np.expm1(first) + PSEUDO_MEAN) / (np.expm1(second) + PSEUDO_MEAN)
        return np.log2(ratio) + ((own - first) - (other - second)) / np.log(2)
