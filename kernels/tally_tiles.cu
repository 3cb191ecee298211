// Each group's rows and the runs before every tile: counts within the tiles, and then sums along each column.
#include "tiles.cuh"

// `tallies` and `missing`, which is (columns, groups), start at zero.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
count_tiles(TILED_COLUMNS, int* tallies, int* missing) {
    for (i64 index = warp_in_grid(); index < n_tiles; index += warps_in_grid()) {
        const TileView tile = VIEW_TILE(index);
        const int stored = min(tiles[index].offset + tile_rows, tile.column.stored);
        int* own = tallies + index * (n_groups + 1);
        int runs = 0;
        for (int base = tiles[index].offset; base < stored; base += WARP_THREADS) {
            const int place = base + lane_index(), group = tile.group_at(place, stored);
            const bool present = place < tile.end;
            const u32 peers = __match_any_sync(FULL_WARP, 2 * group + present);
            if (group < n_groups && !(peers & ~lanes_up_to_mine()))
                atomicAdd(present ? own + group : missing + i64(tile.number) * n_groups + group, __popc(peers));
            runs += __popc(__ballot_sync(FULL_WARP, tile.ends_run(place, tile.end)));
        }
        if (lane_index() == 0) own[n_groups] = runs;
    }
}

// A thread has one group of one column, or its runs. `sizes` comes in as the missing cells, and leaves without them.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
sum_tiles(const Column* __restrict__ columns, int n_columns, const int* __restrict__ first_tiles, int tile_rows,
          const int* __restrict__ group_sizes, int n_groups, int* __restrict__ tallies, int* __restrict__ sizes,
          int* __restrict__ zeros, int* __restrict__ n_runs, int* any_missing) {
    const int lines = n_groups + 1;
    for (i64 task = thread_in_grid(); task < i64(n_columns) * lines; task += threads_in_grid()) {
        const int number = task / lines, group = task % lines, zero_at = columns[number].zero_at;
        const int first = first_tiles[number], count = first_tiles[number + 1] - first;
        int* own = tallies + i64(first) * lines + group;
        int listed = 0, unlisted = zero_at != NO_ZERO_RUN;
        for (i64 tile = 0; tile < count; ++tile) listed += own[tile * lines];
        if (group < n_groups) {
            const i64 at = i64(number) * n_groups + group;
            if (sizes[at]) *any_missing = 1;
            sizes[at] = group_sizes[group] - sizes[at];
            zeros[at] = unlisted = sizes[at] - listed;
        } else {
            n_runs[number] = listed + unlisted;
        }
        int before = 0;
#pragma unroll 1
        for (i64 tile = 0; tile < count; ++tile) {
            const int within = own[tile * lines];
            own[tile * lines] = before + (tile * tile_rows > zero_at ? unlisted : 0);
            before += within;
        }
    }
}
