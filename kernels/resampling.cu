// The draws of gpuks/_backends/resampling.py, bit for bit.
//
// Each kernel fills a table of (rows, replicates), so that a warp of replicates reads one row in one load.
#include "draws.cuh"

constexpr int THREADS = 64;

// Shuffles the codes among the rows that take part. A thread has one replicate, so it is for short columns.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
permute_labels(const u16* __restrict__ codes, int n_rows, const int* __restrict__ taking_part, int n_taking_part,
               u64 seed, i64 first, int n_replicates, u32* __restrict__ table) {
    for (i64 b = thread_in_grid(); b < n_replicates; b += threads_in_grid()) {
        const u64 stream = split_mix(seed, first + b);
        for (i64 row = 0; row < n_rows; ++row) table[row * n_replicates + b] = codes[row] | UNIT_WEIGHT;
        for (int t = 0; t < n_taking_part; ++t) {
            const i64 own = i64(taking_part[t]) * n_replicates + b;
            const i64 partner = i64(taking_part[t + draw(stream, t, n_taking_part - t)]) * n_replicates + b;
            const u32 cell = table[own];
            table[own] = table[partner], table[partner] = cell;
        }
    }
}

// Draws each sorted position's group from what is left in an urn, which stays in registers.
// totals: (URN_GROUPS,), the rows in each group and those before it, padded with the number of rows.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
draw_paths(const int* __restrict__ totals, int n_rows, u64 seed, i64 first, int n_replicates,
           u32* __restrict__ table) {
    for (i64 b = thread_in_grid(); b < n_replicates; b += threads_in_grid()) {
        const u64 stream = split_mix(seed, first + b);
        int remaining[URN_GROUPS];
#pragma unroll
        for (int group = 0; group < URN_GROUPS; ++group) remaining[group] = totals[group];
#pragma unroll 1
        for (int t = 0; t < n_rows; ++t) {
            const int ball = draw_ball(stream, n_rows - t);
            u32 drawn = 0;
#pragma unroll
            for (int group = 0; group < URN_GROUPS; ++group) {
                if (ball < remaining[group]) --remaining[group];
                else ++drawn;
            }
            table[i64(t) * n_replicates + b] = drawn | UNIT_WEIGHT;
        }
    }
}

// Each row's own code, with no weight.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
repeat_labels(const u16* __restrict__ codes, int n_rows, int n_replicates, u32* __restrict__ table) {
    for (i64 task = thread_in_grid(); task < i64(n_rows) * n_replicates; task += threads_in_grid())
        table[task] = codes[task / n_replicates];
}

// Gives the rows that take part the codes of these (positions, replicates) paths.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
spread_labels(const u16* __restrict__ paths, const int* __restrict__ taking_part, int n_taking_part, int n_replicates,
              u32* __restrict__ table) {
    for (i64 task = thread_in_grid(); task < i64(n_taking_part) * n_replicates; task += threads_in_grid())
        table[i64(taking_part[task / n_replicates]) * n_replicates + task % n_replicates] = paths[task] | UNIT_WEIGHT;
}

// A thread has one draw, from a row's own group of `within`. members: the rows group by group; starts: (groups + 1,).
// A weight has 16 bits, and a mean of one.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
bootstrap_weights(const u16* __restrict__ within, const int* __restrict__ taking_part, int n_taking_part, u64 seed,
                  i64 first, int n_replicates, const int* __restrict__ members, const int* __restrict__ starts,
                  u32* table) {
    for (i64 task = thread_in_grid(); task < i64(n_taking_part) * n_replicates; task += threads_in_grid()) {
        const int t = task / n_replicates, b = task % n_replicates;
        const int group = within[taking_part[t]], start = starts[group];
        const int row = members[start + draw(split_mix(seed, first + b), t, starts[group + 1] - start)];
        atomicAdd(&table[i64(row) * n_replicates + b], UNIT_WEIGHT);
    }
}
