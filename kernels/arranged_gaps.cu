// Arrangements of a design's labels, as gpuks/_backends/arranging.py draws them, and the gaps of sorted columns under them.
//
// Arrangements are in the lanes, so a warp reads a unit's labels in one load. labels: (units, arrangements);
// gains and centres: (kinds, curves); totals: (curves, arrangements).
#include "draws.cuh"
#include "sides.cuh"

constexpr int THREADS = 128;

#define ARRANGED_UNITS                                                                              \
    const u8 *__restrict__ labels, int n_units, int n_arrangements, const int *__restrict__ kinds,  \
        const i64 *__restrict__ gains, const i64 *__restrict__ centres, int n_curves

// A thread has one block of one arrangement. through: (blocks, groups), the units of each group and those before it.
// urns: (groups, threads of the grid).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
draw_labels(const int* __restrict__ through, const int* __restrict__ starts, int n_blocks, int n_groups, u64 seed,
            i64 first, int n_arrangements, int* __restrict__ urns, u8* __restrict__ labels) {
    auto remaining = [&](int group) -> int& { return urns[group * threads_in_grid() + thread_in_grid()]; };
    for (i64 task = thread_in_grid(); task < i64(n_blocks) * n_arrangements; task += threads_in_grid()) {
        const i64 block = task / n_arrangements, b = task % n_arrangements;
        const u64 stream = split_mix(seed, first + b);
        for (int group = 0; group < n_groups; ++group) remaining(group) = through[block * n_groups + group];
#pragma unroll 1
        for (int unit = starts[block], end = starts[block + 1]; unit < end; ++unit) {
            const int ball = u64(u32(split_mix(stream, unit / 2) >> 32 * (unit % 2))) * u32(end - unit) >> 32;
            int label = n_groups - 1;
#pragma unroll 1
            while (label > 0 && ball < remaining(label - 1)) --remaining(--label);
            labels[i64(unit) * n_arrangements + b] = label;
        }
    }
}

// A thread has one curve of one arrangement.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
sum_units(ARRANGED_UNITS, const int* __restrict__ unit_rows, i64* __restrict__ totals) {
    for (i64 task = thread_in_grid(); task < i64(n_curves) * n_arrangements; task += threads_in_grid()) {
        const int curve = task / n_arrangements;
        i64 total = 0;
        for (i64 unit = 0; unit < n_units; ++unit) {
            const i64 at = i64(kinds[unit]) * n_curves + curve;
            const bool is_own = labels[unit * n_arrangements + task % n_arrangements] == curve;
            total += unit_rows[unit] * ((is_own ? gains[at] : 0) - centres[at]);
        }
        totals[task] = total;
    }
}

// A thread has one arrangement of one column. From above, the curves have their signs turned. A single curve stays in
// a register, and more in `scratch`, which is (curves, threads of the grid). gaps: (chosen, arrangements).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
arranged_gaps(const Column* __restrict__ columns, const int* __restrict__ chosen, int n_chosen,
              const u32* __restrict__ entries, const int* __restrict__ rows, const int* __restrict__ unit_of_row,
              ARRANGED_UNITS, const i64* __restrict__ totals, i64* __restrict__ scratch, i64* __restrict__ gaps) {
    auto height = [&](int curve) -> i64& { return scratch[curve * threads_in_grid() + thread_in_grid()]; };
    for (i64 task = thread_in_grid(); task < i64(n_chosen) * n_arrangements; task += threads_in_grid()) {
        const Column column = columns[chosen[task / n_arrangements]];
        const i64 b = task % n_arrangements;
        i64 first = 0, largest = 0;
        auto add = [&](int row) {
            const i64 unit = unit_of_row[row];
            if (unit == n_units) return;
            const i64 at = i64(kinds[unit]) * n_curves;
            const int label = labels[unit * n_arrangements + b];
            first += (label == 0 ? gains[at] : 0) - centres[at];
#pragma unroll 1
            for (int curve = 1; curve < n_curves; ++curve)
                height(curve) += (label == curve ? gains[at + curve] : 0) - centres[at + curve];
        };
        auto read = [&] {
            i64 top = n_curves > 1 ? first : max(first, i64(0)), bottom = n_curves > 1 ? first : min(first, i64(0));
#pragma unroll 1
            for (int curve = 1; curve < n_curves; ++curve) top = max(top, height(curve)), bottom = min(bottom, height(curve));
            largest = max(largest, top - bottom);
        };
#pragma unroll 1
        for (int upper = 0; upper < 2; ++upper) {
            first = upper ? -totals[b] : 0;
#pragma unroll 1
            for (int curve = 1; curve < n_curves; ++curve) height(curve) = upper ? -totals[curve * i64(n_arrangements) + b] : 0;
            read();
            walk_side(column, entries, rows, upper, add, read);
        }
        gaps[task] = largest;
    }
}
