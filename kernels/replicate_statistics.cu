// The statistic of every sorted column under a table of row resamplings, with replicates in the lanes.
//
// A sparse column is read from both ends towards its zeros, as the gap between the shares above a value
// equals that between the shares up to it. table: (rows, replicates); statistics: (columns, replicates).
#include "fractions.cuh"
#include "sides.cuh"

constexpr int THREADS = 128;

#if LEAD_BITS == 64
typedef i64 Lead;
#else
typedef int Lead;  // enough where the product of the two group sizes is below 2^31
#endif

// The table's width is a multiple of this, so that a thread's cells are one aligned 16-byte load.
constexpr int REPLICATES_PER_THREAD = 4;

struct alignas(16) Cells {
    u32 of[REPLICATES_PER_THREAD];
};

// In registers alone. The lead is the first group's ECDF minus the second's, times both sizes.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
two_group_replicates(const Column* __restrict__ columns, int n_columns, const u32* __restrict__ entries,
                     const int* __restrict__ rows, const Cells* __restrict__ table, int n_replicates,
                     const int* __restrict__ group_sizes, double* __restrict__ statistics) {
    const int width = n_replicates / REPLICATES_PER_THREAD;
    for (i64 task = thread_in_grid(); task < i64(n_columns) * width; task += threads_in_grid()) {
        const Column column = columns[task / width];
        const Cells* own = table + task % width;
        Lead first[REPLICATES_PER_THREAD], second[REPLICATES_PER_THREAD];
        Lead lead[REPLICATES_PER_THREAD] = {}, largest[REPLICATES_PER_THREAD] = {};
        auto each = [](auto action) {
#pragma unroll
            for (int i = 0; i < REPLICATES_PER_THREAD; ++i) action(i);
        };
        each([&](int i) { first[i] = group_sizes[0], second[i] = group_sizes[1]; });
        for (int place = column.length; place < column.stored; ++place) {
            const Cells cells = own[i64(row_of(entries[column.start + place], column, rows)) * width];
            each([&](int i) {
                const int code = cells.of[i] & CODE_MASK, weight = cells.of[i] >> WEIGHT_SHIFT;
                first[i] -= code == 0 ? weight : 0, second[i] -= code == 1 ? weight : 0;
            });
        }
        auto add = [&](int row) {
            const Cells cells = own[i64(row) * width];
            each([&](int i) {
                const int code = cells.of[i] & CODE_MASK, weight = cells.of[i] >> WEIGHT_SHIFT;
                lead[i] += weight * (code == 0 ? second[i] : code == 1 ? -first[i] : 0);
            });
        };
        auto read = [&] { each([&](int i) { largest[i] = max(largest[i], max(lead[i], -lead[i])); }); };
#pragma unroll
        for (int upper = 0; upper < 2; ++upper) {
            each([&](int i) { lead[i] = 0; });
            walk_side(column, entries, rows, upper, add, read);
        }
        each([&](int i) {
            statistics[task * REPLICATES_PER_THREAD + i] = double(largest[i]) / double(max(first[i] * second[i], Lead(1)));
        });
    }
}

// A thread has one replicate of one column. counters: (2 * groups, threads of the grid).
// The lowest ECDF changes only when its own group gains a row, and only then are all groups searched.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
several_group_replicates(const Column* __restrict__ columns, int n_columns, const u32* __restrict__ entries,
                         const int* __restrict__ rows, const u32* __restrict__ table, int n_replicates,
                         const int* __restrict__ group_sizes, double* __restrict__ statistics, int n_groups,
                         int* __restrict__ counters) {
    auto count = [&](int group) -> int& { return counters[2 * group * threads_in_grid() + thread_in_grid()]; };
    auto size = [&](int group) -> int& { return counters[(2 * group + 1) * threads_in_grid() + thread_in_grid()]; };
    auto lowest = [&] {
        Ecdf low = above_all();
        for (int group = 0; group < n_groups; ++group)
            if (size(group) > 0) low = lower(low, {count(group), size(group), group});
        return low;
    };
    for (i64 task = thread_in_grid(); task < i64(n_columns) * n_replicates; task += threads_in_grid()) {
        const Column column = columns[task / n_replicates];
        const u32* own = table + task % n_replicates;
        for (int group = 0; group < n_groups; ++group) size(group) = group_sizes[group];
        for (int place = column.length; place < column.stored; ++place) {
            const u32 cell = own[i64(row_of(entries[column.start + place], column, rows)) * n_replicates];
            if (int(cell & CODE_MASK) < n_groups) size(cell & CODE_MASK) -= cell >> WEIGHT_SHIFT;
        }
        Difference largest = {0, 1};
        for (int upper = 0; upper < 2; ++upper) {
            for (int group = 0; group < n_groups; ++group) count(group) = 0;
            Ecdf high = below_all(), low = lowest();
            auto add = [&](int row) {
                const u32 cell = own[i64(row) * n_replicates];
                const int group = cell & CODE_MASK, weight = cell >> WEIGHT_SHIFT;
                if (group == n_groups || weight == 0) return;
                high = higher(high, {count(group) += weight, size(group), group});
                if (group == low.group) low = lowest();
            };
            auto read = [&] {
                if (high.count > 0 && compare(difference(high, low), largest) > 0) largest = difference(high, low);
            };
            walk_side(column, entries, rows, upper, add, read);
        }
        statistics[task] = largest.value();
    }
}
