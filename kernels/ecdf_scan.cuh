// The largest gap between ECDFs in one sorted column, for any number of groups, by a team of warps.
//
// Each warp counts the groups in its segment of the column. A prefix sum over the team then gives every
// warp the counts at its start, and it scans on its own, 32 entries at a time. The highest ECDF is a
// prefix maximum. The lowest is the least of what later lanes' groups have before their entries, and of
// all groups after the 32.
#pragma once
#include "fractions.cuh"

struct Gap {
    double statistic;  // negative with fewer than two groups
    u64 location;      // a key
    int low, high;
};

struct Grouping {
    const u16* codes;  // (rows,); the code `count` marks a row that takes no part
    const int* sizes;  // (count,), missing cells included
    int count;
};

// Entry i has slot 2 i + 1, and a run of zeros before it has slot 2 i.
constexpr int NO_SLOT = 0x7fffffff;

struct Candidate {
    Difference gap;
    int slot, low, high;
};

// A team needs this many counters for each group, beside one for each of its warps.
constexpr int TEAM_COUNTERS = 2;

// ---- Warp scope

__device__ inline Ecdf from_lane(Ecdf own, int lane) {
    return {__shfl_sync(FULL_WARP, own.count, lane), __shfl_sync(FULL_WARP, own.size, lane),
            __shfl_sync(FULL_WARP, own.group, lane)};
}

__device__ inline Candidate better(Candidate a, Candidate b) {
    const int order = compare(a.gap, b.gap);
    return order > 0 || (order == 0 && a.slot < b.slot) ? a : b;
}

// Before the first row that takes part, all ECDFs are zero and there is no value to report.
__device__ inline void offer(Candidate& best, Ecdf high, Ecdf low, int slot) {
    if (high.count > 0) best = better(best, {difference(high, low), slot, low.group, high.group});
}

template <bool HIGHEST>
__device__ inline Ecdf extreme_group(const int* counts, const int* sizes, int n_groups) {
    Ecdf own = HIGHEST ? below_all() : above_all();
    for (int group = lane_index(); group < n_groups; group += WARP_THREADS) {
        const Ecdf next = {counts[group], sizes[group], group};
        if (next.size > 0) own = HIGHEST ? higher(own, next) : lower(own, next);
    }
    for (int distance = 1; distance < min(n_groups, WARP_THREADS); distance *= 2) {
        const Ecdf other = from_lane(own, lane_index() ^ distance);
        own = HIGHEST ? higher(own, other) : lower(own, other);
    }
    return from_lane(own, 0);
}

// Adds the lanes' groups to the warp's counts, and returns each lane's count before its own entry.
__device__ inline int count_lanes(int group, int n_groups, int* counts) {
    const u32 peers = __match_any_sync(FULL_WARP, group);
    __syncwarp();
    const int before = group < n_groups ? counts[group] + __popc(peers & lanes_up_to_mine()) - 1 : 0;
    __syncwarp();
    if (group < n_groups && !(peers & ~lanes_up_to_mine())) counts[group] = before + 1;
    __syncwarp();
    return before;
}

struct ColumnView {
    Column column;
    const u32* entries;  // its own, in shared or global memory
    const int* rows;
    Grouping grouping;

    __device__ int group_at(int place, int end) const {
        return place < end ? grouping.codes[row_of(entries[place], column, rows)] : grouping.count;
    }
};

// Two groups need only two ballots.
__device__ inline void scan_two_groups(const ColumnView& view, int begin, int end, int* counts, const int* sizes,
                                       Candidate& best) {
    int first = counts[0], second = counts[1];
    for (int base = begin; base < end; base += WARP_THREADS) {
        const int place = base + lane_index(), group = view.group_at(place, end);
        const u32 firsts = __ballot_sync(FULL_WARP, group == 0), seconds = __ballot_sync(FULL_WARP, group == 1);
        const Ecdf a = {first + __popc(firsts & lanes_up_to_mine()), sizes[0], 0};
        const Ecdf b = {second + __popc(seconds & lanes_up_to_mine()), sizes[1], 1};
        if (place < end && view.entries[place] & RUN_END) offer(best, higher(a, b), lower(a, b), 2 * place + 1);
        first += __popc(firsts), second += __popc(seconds);
    }
    __syncwarp();
    if (lane_index() == 0) counts[0] = first, counts[1] = second;
    __syncwarp();
}

__device__ inline void scan_groups(const ColumnView& view, int begin, int end, int* counts, const int* sizes,
                                   Candidate& best) {
    const int lane = lane_index(), n_groups = view.grouping.count;
    if (begin >= end) return;
    if (n_groups == 2) return scan_two_groups(view, begin, end, counts, sizes, best);
    Ecdf top = extreme_group<true>(counts, sizes, n_groups);
    for (int base = begin; base < end; base += WARP_THREADS) {
        const int place = base + lane, group = view.group_at(place, end);
        const int before = count_lanes(group, n_groups, counts);
        const bool counted = group < n_groups;
        const Ecdf own = counted ? Ecdf{before, sizes[group], group} : above_all();
        const Ecdf next = from_lane(own, lane + 1), bottom = extreme_group<false>(counts, sizes, n_groups);
        Ecdf high = counted ? higher(top, {before + 1, own.size, group}) : top;
        Ecdf low = lane + 1 < WARP_THREADS ? next : bottom;
#pragma unroll
        for (int distance = 1; distance < WARP_THREADS; distance *= 2) {
            high = higher(high, from_lane(high, max(lane - distance, 0)));
            low = lower(low, from_lane(low, min(lane + distance, WARP_THREADS - 1)));
        }
        if (place < end && view.entries[place] & RUN_END) offer(best, high, low, 2 * place + 1);
        top = from_lane(high, WARP_THREADS - 1);
    }
}

__device__ inline Candidate scan_segment(const ColumnView& view, int begin, int end, bool has_zeros, int* counts,
                                         const int* sizes, const int* zeros) {
    const int n_groups = view.grouping.count, split = has_zeros ? view.column.zero_at : end;
    Candidate best = {{0, 1}, NO_SLOT, 0, 0};
    // The entries before the zeros, the zeros, and the entries after them.
    for (int part = 0; part <= has_zeros; ++part) {
        if (part == 1) {
            __syncwarp();
            for (int group = lane_index(); group < n_groups; group += WARP_THREADS) counts[group] += zeros[group];
            __syncwarp();
            const Ecdf high = extreme_group<true>(counts, sizes, n_groups);
            offer(best, high, extreme_group<false>(counts, sizes, n_groups), 2 * split);
        }
        scan_groups(view, part ? split : begin, part ? end : split, counts, sizes, best);
    }
    for (int distance = 1; distance < WARP_THREADS; distance *= 2) {
        const int lane = lane_index() ^ distance;
        const Difference gap = {__shfl_sync(FULL_WARP, best.gap.numerator, lane),
                                __shfl_sync(FULL_WARP, best.gap.denominator, lane)};
        best = better(best, {gap, __shfl_sync(FULL_WARP, best.slot, lane), __shfl_sync(FULL_WARP, best.low, lane),
                             __shfl_sync(FULL_WARP, best.high, lane)});
    }
    return best;
}

// ---- Block scope

struct ScanOutput {
    Gap* gaps;         // (columns,)
    int* sizes;        // (columns, groups), without the missing cells
    int* any_missing;  // set to 1 if any of those differs from the grouping's own
};

__device__ inline Gap finish(const ColumnView& view, Candidate best, const int* sizes, const Key* keys, Key zero_key) {
    int present = 0, second = 0;
    for (int group = 0; group < view.grouping.count && present < 2; ++group)
        if (sizes[group] > 0) ++present, second = group;
    if (present < 2) return {-1.0, 0, 0, 0};
    const Key location = best.slot % 2 ? keys[view.column.start + (view.entries[best.slot / 2] & ~RUN_END)] : zero_key;
    return {best.gap.value(), location, best.low, best.gap.numerator ? best.high : second};
}

// Every thread of the block calls it. Each run of `team_warps` warps has one column, numbered `index`;
// a team with none passes a negative index and an empty column. `counters` has room for
// (1 + TEAM_COUNTERS) * groups for each warp of the block, and `candidates` for one each.
__device__ inline void scan_columns(const ColumnView& view, int index, int team_warps, const Key* keys, Key zero_key,
                                    int* counters, Candidate* candidates, ScanOutput out) {
    const Column& column = view.column;
    const int n_groups = view.grouping.count, lane = lane_index(), warp = threadIdx.x / WARP_THREADS;
    const int member = warp % team_warps, team_threads = team_warps * WARP_THREADS, rank = threadIdx.x % team_threads;
    int* sizes = counters + warp / team_warps * (team_warps + TEAM_COUNTERS) * n_groups;
    int *zeros = sizes + n_groups, *team_counts = zeros + n_groups, *counts = team_counts + member * n_groups;
    const int segment = (column.length / team_threads + 1) * WARP_THREADS;
    const int begin = min(member * segment, column.length), end = min(begin + segment, column.length);
    const int zero_member = column.zero_at == NO_ZERO_RUN ? team_warps : column.zero_at / segment;

    for (int group = rank; group < n_groups; group += team_threads) sizes[group] = view.grouping.sizes[group];
    for (int group = lane; group < n_groups; group += WARP_THREADS) counts[group] = 0;
    __syncthreads();
    for (int base = begin; base < end; base += WARP_THREADS)
        count_lanes(view.group_at(base + lane, end), n_groups, counts);
    for (int place = column.length + rank; place < column.stored; place += team_threads) {
        const int group = view.group_at(place, column.stored);
        if (group < n_groups) atomicAdd(&sizes[group], -1), *out.any_missing = 1;
    }
    __syncthreads();
    for (int group = rank; group < n_groups; group += team_threads) {
        int unlisted = sizes[group], before = 0;
        for (int other = 0; other < team_warps; ++other) unlisted -= team_counts[other * n_groups + group];
        for (int other = 0; other < team_warps; ++other) {
            const int own = team_counts[other * n_groups + group];
            team_counts[other * n_groups + group] = before + (other > zero_member ? unlisted : 0);
            before += own;
        }
        zeros[group] = unlisted;
        if (index >= 0) out.sizes[i64(index) * n_groups + group] = sizes[group];
    }
    __syncthreads();
    Candidate best = scan_segment(view, begin, end, member == zero_member, counts, sizes, zeros);
    if (lane == 0) candidates[warp] = best;
    __syncthreads();
    if (rank == 0 && index >= 0) {
        for (int other = 1; other < team_warps; ++other) best = better(best, candidates[warp + other]);
        out.gaps[index] = finish(view, best, sizes, keys, zero_key);
    }
    __syncthreads();
}

// Counters stay on chip where they fit; otherwise each block has its own stretch of `spill`.
__device__ inline int* choose_counters(int* on_chip, int on_chip_size, int* spill, int n_groups) {
    const int needed = (1 + TEAM_COUNTERS) * (blockDim.x / WARP_THREADS) * n_groups;
    return needed <= on_chip_size ? on_chip : spill + i64(blockIdx.x) * needed;
}
