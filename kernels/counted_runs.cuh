// A column's runs of ties among the rows that carry evidence, under a design whose units are rows. A warp has one column.
#pragma once
#include "layout.cuh"

// The leading parameters of every kernel that numbers runs.
#define COUNTED_COLUMNS                                                                                   \
    const Column *__restrict__ columns, const int *__restrict__ chosen, int n_chosen,                     \
        const u32 *__restrict__ entries, const int *__restrict__ rows, const int *__restrict__ unit_of_row, \
        const int *__restrict__ blocks, int n_units, int n_blocks

// Writes the number of each unit's run, and returns how many runs there are. Units that are not listed are the zeros.
__device__ inline int number_runs(const Column& column, const u32* entries, const int* rows, const int* unit_of_row,
                                  int n_units, int* runs) {
    const u32* own = entries + column.start;
    const int split = column.zero_at == NO_ZERO_RUN ? column.length : column.zero_at;
    for (int unit = lane_index(); unit < n_units; unit += WARP_THREADS) runs[unit] = -1;
    __syncwarp();
    int count = 0, n_lower = 0, listed = 0;
#pragma unroll 1
    for (int upper = 0; upper < 2; ++upper) {
        const int end = upper ? column.length : split;
        bool has_ended = true;
        n_lower = count;
#pragma unroll 1
        for (int place = (upper ? split : 0) + lane_index(); place - lane_index() < end; place += WARP_THREADS) {
            const int unit = place < end ? unit_of_row[row_of(own[place], column, rows)] : n_units;
            const u32 kept = __ballot_sync(FULL_WARP, unit < n_units), before = lanes_up_to_mine() >> 1;
            const u32 ends = __ballot_sync(FULL_WARP, place < end && own[place] & RUN_END);
            // A run starts where one has ended at or after the last row that was kept.
            auto starts_after = [&](u32 lanes) { return kept & lanes ? __clz(ends & lanes) <= __clz(kept & lanes) : has_ended || ends & lanes; };
            const u32 starts = __ballot_sync(FULL_WARP, unit < n_units && starts_after(before));
            if (unit < n_units) runs[unit] = count + __popc(starts & lanes_up_to_mine()) - 1;
            count += __popc(starts), listed += __popc(kept), has_ended = starts_after(FULL_WARP);
        }
    }
    __syncwarp();
    if (listed == n_units) return count;
    for (int unit = lane_index(); unit < n_units; unit += WARP_THREADS) runs[unit] = runs[unit] < 0 ? n_lower : runs[unit] + (runs[unit] >= n_lower);
    __syncwarp();
    return count + 1;
}

// out: (lines, kinds), which starts at zero. It gets the units of each kind up to each line's last run, which ascend.
template <typename Kind, typename LastRun>
__device__ inline void count_below(const int* runs, const Kind* kinds, int n_units, int n_kinds, int n_lines, LastRun last_run, int* out) {
#pragma unroll 1
    for (int unit = lane_index(); unit < n_units; unit += WARP_THREADS) {
        const int run = runs[unit], line = first_where(0, n_lines, [&](int own) { return last_run(own) >= run; });
        if (line < n_lines) atomicAdd(out + i64(line) * n_kinds + kinds[unit], 1);
    }
    __syncwarp();
    for (int kind = lane_index(); kind < n_kinds; kind += WARP_THREADS)
#pragma unroll 1
        for (i64 at = kind + n_kinds; at < i64(n_lines) * n_kinds; at += n_kinds) out[at] += out[at - n_kinds];
    __syncwarp();
}

// a * b / c, for a <= c < 2^15. Division in 64 bits is slow.
__device__ inline int share_of(u32 a, u32 b, u32 c) { return a * (b / c) + a * (b % c) / c; }
