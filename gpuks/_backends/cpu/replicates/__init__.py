"""Statistics of every column under the same resampled rows, for maxT and the bootstrap.

`replicate_statistics` serves any input. For maxT with more than two groups, `successive_maxima` skips most of it.
"""
