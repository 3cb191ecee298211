"""Which permutations of the labels over the sorted positions reach a test's statistic.

`exceedances` chooses: `urn_paths` for short columns of a few groups, and `halved_paths` for the others.
`fused_exceedances` serves a continuous target.
"""
