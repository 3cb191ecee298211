"""The stated limits. docs/limits.md explains each."""

# Products of two group sizes stay below 2**53, so a statistic is one correctly rounded division.
MAX_ROWS = 100_000_000
# Group codes are 16 bits wide, with one value left for rows that take no part.
MAX_GROUPS = 65_000
# With strata or subjects, a label is one byte, and each group costs a step for every cell and permutation.
MAX_DESIGN_GROUPS = 255
MAX_PERMUTATIONS = 10_000_000
MAX_BOOTSTRAPS = 100_000

# A difference of two ECDF values in float64 is within 2**-51 of its fraction. Comparing with this
# much slack makes equal fractions equal, and errs only towards larger p-values.
GAP_TOLERANCE = 2.0**-50
