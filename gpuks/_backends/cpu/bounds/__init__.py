"""Proven upper bounds on p-values. docs/pvalues.md has the proofs.

`bound` chooses. A pair of groups takes `images`, unless `chernoff` shows that it cannot matter. A small group among
several, or a column of few distinct values, also tries `conditioning`. `stratified_bounds` serves strata.
"""
