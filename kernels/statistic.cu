// The statistic of columns that are already sorted: each tile is scanned on its own, from the tallies before it.
#include "tiles.cuh"

// It uses up the tallies.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
scan_tiles(TILED_COLUMNS, int* tallies, const int* __restrict__ sizes, const int* __restrict__ zeros,
           Candidate* __restrict__ candidates) {
    for (i64 index = warp_in_grid(); index < n_tiles; index += warps_in_grid()) {
        const TileView tile = VIEW_TILE(index);
        const i64 at = i64(tile.number) * n_groups;
        int* counts = tallies + index * (n_groups + 1);
        const Candidate best = scan_segment(tile, tile.begin, tile.end, tile.has_zeros, counts, sizes + at, zeros + at);
        if (lane_index() == 0) candidates[index] = best;
    }
}

// A thread has one column.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
statistic(const Key* __restrict__ keys, u64 zero_key, const Column* __restrict__ columns, int n_columns,
          const u32* __restrict__ entries, const int* __restrict__ first_tiles, int n_groups,
          const int* __restrict__ sizes, const Candidate* __restrict__ candidates, Gap* __restrict__ gaps) {
    for (i64 number = thread_in_grid(); number < n_columns; number += threads_in_grid()) {
        Candidate best = candidates[first_tiles[number]];
        for (int tile = first_tiles[number] + 1; tile < first_tiles[number + 1]; ++tile)
            best = better(best, candidates[tile]);
        const ColumnView view = {columns[number], entries + columns[number].start, nullptr, {nullptr, nullptr, n_groups}};
        gaps[number] = finish(view, best, sizes + number * n_groups, keys, Key(zero_key));
    }
}
