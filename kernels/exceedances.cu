// Which permutations of the labels over the sorted positions reach each column's statistic.
//
// The gap along a permuted path does not depend on the column, so it is computed once and then read at
// each column's own run ends.
#include "layout.cuh"

constexpr int PATH_THREADS = 64;
constexpr int THREADS = 256;
// A warp checks after this many run ends whether every permutation that can reach the statistic has.
constexpr int RUNS_PER_CHECK = 16;

// A thread has one permutation. paths and gaps: (rows, permutations); counts: (groups, permutations).
extern "C" __global__ void __launch_bounds__(PATH_THREADS, blocks_at(64, PATH_THREADS))
path_gaps(const u32* __restrict__ paths, int n_rows, int n_permutations, const double* __restrict__ inverse_sizes,
          int n_groups, int* __restrict__ counts, double* __restrict__ gaps, double* __restrict__ largest) {
    for (i64 b = thread_in_grid(); b < n_permutations; b += threads_in_grid()) {
        for (i64 group = 0; group < n_groups; ++group) counts[group * n_permutations + b] = 0;
        double top = 0, lowest = 1, widest = 0;
        for (i64 t = 0; t < n_rows; ++t) {
            const i64 group = paths[t * n_permutations + b] & CODE_MASK;
            gaps[t * n_permutations + b] = top = max(top, ++counts[group * n_permutations + b] * inverse_sizes[group]);
        }
        for (i64 t = n_rows - 1; t >= 0; --t) {
            const i64 group = paths[t * n_permutations + b] & CODE_MASK;
            widest = max(widest, gaps[t * n_permutations + b] -= lowest);
            lowest = min(lowest, --counts[group * n_permutations + b] * inverse_sizes[group]);
        }
        largest[b] = widest;
    }
}

// A warp has one test and one word of 32 permutations. Neighbouring warps share a word, and so its gaps.
// limits: the statistics less the tolerance. words: (tests, n_words).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
exceedances(const double* __restrict__ gaps, const double* __restrict__ largest, int n_words,
            const double* __restrict__ limits, const int* __restrict__ run_ends, const i64* __restrict__ first,
            const i64* __restrict__ last, i64 n_tests, u32* __restrict__ words) {
    const i64 n_permutations = i64(n_words) * WARP_THREADS;
    for (i64 task = thread_in_grid() / WARP_THREADS; task < n_tests * n_words; task += threads_in_grid() / WARP_THREADS) {
        const i64 test = task % n_tests, word = task / n_tests, b = word * WARP_THREADS + lane_index();
        const double limit = limits[test];
        const u32 possible = __ballot_sync(FULL_WARP, largest[b] >= limit);
        const i64 end = last[test];
        u32 reached = first[test] == end ? possible : 0;
        for (i64 run = first[test]; run < end && reached != possible;) {
            bool reaches = false;
            for (const i64 check = min(run + RUNS_PER_CHECK, end); run < check; ++run)
                reaches |= gaps[(run_ends[run] - 1) * n_permutations + b] >= limit;
            reached |= __ballot_sync(FULL_WARP, reaches);
        }
        if (lane_index() == 0) words[test * n_words + word] = reached;
    }
}
