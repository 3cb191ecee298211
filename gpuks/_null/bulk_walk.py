"""Two groups, p-values that are not small: the probability of staying inside the band.

The walk tosses a coin with the first group's share for each row and conditions on the total at the
end. A run of ties is then one convolution with a binomial. One minus the result is right to about
1e-14, so small p-values belong to tail_walk.
"""

import math

import numpy as np

from gpuks._native.jit import subroutine
from gpuks._native.vectors import is_set, maximum, minimum
from gpuks._null.band import band, count_tests, run_end
from gpuks._null.binomial import PAD, binomial_row, convolve, log_binomial, share

# Runs shorter than this take their taps from Pascal's triangle, built once a walk.
SHORT_RUN = 32


@subroutine
def stay_probability(
    n1: int, n: int, c: int, run_ends: np.ndarray, first: int, last: int, cells: np.ndarray, span: int,
    stop: np.ndarray,
) -> float:  # fmt: skip
    """`cells` is scratch space: the triangle, then four parts of `span`, each wider than any band."""
    p = share(n1, n)
    source = SHORT_RUN * SHORT_RUN + PAD
    target, long_taps = source + span, source + 2 * span
    for i in range(-PAD, PAD + 1):
        cells[source + i] = cells[target + i] = 0.0
    cells[0] = cells[source] = 1.0
    t = low = high = old_low = old_high = tabled = 0
    # Without ties the second half of the walk mirrors the first.
    for run in range((n + 1) // 2 if first == last else count_tests(n, first, last)):
        end = run_end(run_ends, first, last, run)
        length = end - t
        new_low, new_high = band(end, c, n1, n)
        new_low, new_high = maximum(new_low, low), minimum(new_high, high + length)
        if c > 64 * n:
            # Bernstein's inequality leaves under 1e-19 beyond this reach, and the cells would be subnormal.
            reach = 10 * math.sqrt(end * p * (1 - p)) + 32
            new_low, new_high = (
                maximum(new_low, int(end * p - reach)),
                minimum(new_high, int(end * p + reach)),
            )
            if is_set(stop):
                return 0.0
        if new_low > new_high:
            return 0.0
        if length < SHORT_RUN:
            while tabled < length:
                row = tabled * SHORT_RUN
                cells[row + SHORT_RUN] = 0.0
                for x in range(tabled + 1):
                    cells[row + SHORT_RUN + x] += cells[row + x] * (1 - p)
                    cells[row + SHORT_RUN + x + 1] = cells[row + x] * p
                tabled += 1
            taps, first_tap, last_tap = length * SHORT_RUN, 0, length
        else:
            first_tap, last_tap = maximum(new_low - high, 0), minimum(new_high - low, length)
            binomial_row(length, p, first_tap, last_tap, cells, long_taps)
            taps = long_taps - first_tap
        convolve(cells, source, low, high, target, new_low, new_high, taps, first_tap, last_tap)
        source, target = target, source
        t, old_low, old_high, low, high = end, low, high, new_low, new_high
        if run % 256 == 255 and cells[source + (high - low) // 2] < 1e-100:
            return 0.0  # a band so narrow that nothing is left in it

    if first < last:
        rest, rest_low, rest_high = long_taps, maximum(n1 - high, 0), minimum(n1 - low, n - t)
        binomial_row(n - t, p, rest_low, rest_high, cells, rest)
    elif n % 2:
        rest, rest_low, rest_high = target, old_low, old_high
    else:
        rest, rest_low, rest_high = source, low, high
    total = 0.0
    for k in range(maximum(low, n1 - rest_high), minimum(high, n1 - rest_low) + 1):
        total += cells[source + k - low] * cells[rest + n1 - k - rest_low]
    return total / math.exp(log_binomial(n, n1, p))
