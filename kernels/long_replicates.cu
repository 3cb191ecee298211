// The statistic of long sorted columns under a table of row resamplings. A thread has one tile and one replicate.
//
// As for the data themselves: counts within the tiles, sums along each column, and a scan of each tile on its own.
// table: (rows, replicates); tallies: (tiles, groups, replicates); sizes and zeros: (columns, groups, replicates).
#include "tiles.cuh"

// `tallies` and `missing` start at zero.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
count_replicates(TILED_COLUMNS, const u32* __restrict__ table, int n_replicates, int* __restrict__ tallies, int* missing) {
    for (i64 task = thread_in_grid(); task < i64(n_tiles) * n_replicates; task += threads_in_grid()) {
        const i64 index = task / n_replicates, b = task % n_replicates;
        const TileView tile = VIEW_TILE(index);
        const int stored = min(tiles[index].offset + tile_rows, tile.column.stored);
#pragma unroll 1
        for (int place = tiles[index].offset; place < stored; ++place) {
            const u32 cell = table[i64(row_of(tile.entries[place], tile.column, rows)) * n_replicates + b];
            const int group = cell & CODE_MASK, weight = cell >> WEIGHT_SHIFT;
            if (group == n_groups) continue;
            if (place < tile.end) tallies[(index * n_groups + group) * n_replicates + b] += weight;
            else atomicAdd(&missing[(i64(tile.number) * n_groups + group) * n_replicates + b], weight);
        }
    }
}

// A thread has one group and replicate of one column. `sizes` comes in as the missing weight.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
sum_replicates(const Column* __restrict__ columns, int n_columns, const int* __restrict__ first_tiles, int tile_rows,
               const int* __restrict__ group_sizes, int n_groups, int n_replicates, int* __restrict__ tallies,
               int* __restrict__ sizes, int* __restrict__ zeros) {
    const i64 lines = i64(n_groups) * n_replicates;
    for (i64 task = thread_in_grid(); task < n_columns * lines; task += threads_in_grid()) {
        const int number = task / lines, count = first_tiles[number + 1] - first_tiles[number];
        int* own = tallies + first_tiles[number] * lines + task % lines;
        int unlisted = sizes[task] = group_sizes[task % lines / n_replicates] - sizes[task], before = 0;
        for (i64 tile = 0; tile < count; ++tile) unlisted -= own[tile * lines];
        zeros[task] = unlisted;
#pragma unroll 1
        for (i64 tile = 0; tile < count; ++tile) {
            const int within = own[tile * lines];
            own[tile * lines] = before + (tile * tile_rows > columns[number].zero_at ? unlisted : 0);
            before += within;
        }
    }
}

// `statistics` is (columns, replicates) and starts at zero. The bits of statistics order as they do.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
long_replicates(TILED_COLUMNS, const u32* __restrict__ table, int n_replicates, int* __restrict__ tallies,
                const int* __restrict__ sizes, const int* __restrict__ zeros, u64* statistics) {
    for (i64 task = thread_in_grid(); task < i64(n_tiles) * n_replicates; task += threads_in_grid()) {
        const i64 index = task / n_replicates, b = task % n_replicates;
        const TileView tile = VIEW_TILE(index);
        auto at = [&](i64 line, int group) { return (line * n_groups + group) * n_replicates + b; };
        auto ecdf = [&](int group) { return Ecdf{tallies[at(index, group)], sizes[at(tile.number, group)], group}; };
        Ecdf high, low;
        auto search = [&] {
            high = below_all(), low = above_all();
#pragma unroll 1
            for (int group = 0; group < n_groups; ++group)
                if (ecdf(group).size > 0) high = higher(high, ecdf(group)), low = lower(low, ecdf(group));
        };
        Difference largest = {0, 1};
        auto read = [&] {
            if (high.count > 0 && compare(difference(high, low), largest) > 0) largest = difference(high, low);
        };
#pragma unroll 1
        for (int part = 0; part <= tile.has_zeros; ++part) {
#pragma unroll 1
            for (int group = 0; part && group < n_groups; ++group) tallies[at(index, group)] += zeros[at(tile.number, group)];
            search();
            if (part) read();
#pragma unroll 1
            for (int place = part ? tile.split() : tile.begin; place < (part ? tile.end : tile.split()); ++place) {
                const u32 cell = table[i64(row_of(tile.entries[place], tile.column, rows)) * n_replicates + b];
                const int group = cell & CODE_MASK, weight = cell >> WEIGHT_SHIFT;
                if (group < n_groups && weight) {
                    tallies[at(index, group)] += weight;
                    // The lowest ECDF changes only when its own group gains a row.
                    if (group == low.group) search();
                    else high = higher(high, ecdf(group));
                }
                if (tile.entries[place] & RUN_END) read();
            }
        }
        atomicMax(&statistics[i64(tile.number) * n_replicates + b], u64(__double_as_longlong(largest.value())));
    }
}
