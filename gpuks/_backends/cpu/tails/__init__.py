"""Exact p-values. `lattice` serves more than two groups, and `two_groups` chooses among the others.

Equal groups without ties take `reflection`, and a small p-value takes `tail_walk`. For a larger one, `row_walk` serves
groups of like size with few ties, `lane_walk` a small group or long runs of ties, and `bulk_walk` the widest bands.
"""
