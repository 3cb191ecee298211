// Where each column's runs of ties end, counted in the rows of a base: one group, or all that take part.
//
// All runs are listed first. Those that have rows of the base are then counted, and written if the column has ties.
#include "tiles.cuh"

// A negative `reference` makes every group the base. For each run: `through`, the base's rows up to its end, and
// `positions`, one of its cells. zero_runs: (columns,).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
list_runs(TILED_COLUMNS, const int* __restrict__ tallies, const int* __restrict__ zeros, int reference,
          int* __restrict__ through, int* __restrict__ positions, int* __restrict__ zero_runs) {
    const int first_group = max(reference, 0), last_group = reference < 0 ? n_groups : reference + 1;
    auto in_base = [&](const int* counts) {
        int total = 0;
#pragma unroll 1
        for (int group = first_group; group < last_group; ++group) total += counts[group];
        return total;
    };
    for (i64 index = warp_in_grid(); index < n_tiles; index += warps_in_grid()) {
        const TileView tile = VIEW_TILE(index);
        const i64 first = first_run(tile.column, tile.number);
        int seen = in_base(tallies + index * (n_groups + 1)), run = tallies[index * (n_groups + 1) + n_groups];
        if (tile.column.zero_at == NO_ZERO_RUN && tiles[index].offset == 0) zero_runs[tile.number] = NO_RUN;
        for (int part = 0; part <= tile.has_zeros; ++part) {
            if (part == 1) {
                seen += in_base(zeros + i64(tile.number) * n_groups);
                if (lane_index() == 0)
                    through[first + run] = seen, positions[first + run] = ZERO_POSITION, zero_runs[tile.number] = run;
                ++run;
            }
            const int end = part ? tile.end : tile.split();
            for (int base = part ? tile.split() : tile.begin; base < end; base += WARP_THREADS) {
                const int place = base + lane_index(), group = tile.group_at(place, end);
                const u32 counted = __ballot_sync(FULL_WARP, group >= first_group && group < last_group);
                const u32 ends = __ballot_sync(FULL_WARP, tile.ends_run(place, end));
                if (ends >> lane_index() & 1) {
                    const i64 at = first + run + __popc(ends & lanes_up_to_mine()) - 1;
                    through[at] = seen + __popc(counted & lanes_up_to_mine());
                    positions[at] = tile.entries[place] & ~RUN_END;
                }
                seen += __popc(counted), run += __popc(ends);
            }
        }
    }
}

// Without `run_ends`, counts each tile's runs that have rows into `kept`. With it, writes them from offsets[column]
// plus `kept` on; a negative offset marks a column without ties.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
tie_patterns(TILED_COLUMNS, const int* __restrict__ tallies, const int* __restrict__ n_runs,
             const int* __restrict__ through, int* kept, const i64* __restrict__ offsets, int* __restrict__ run_ends) {
    for (i64 index = warp_in_grid(); index < n_tiles; index += warps_in_grid()) {
        const int number = tiles[index].column;
        if (run_ends && offsets[number] < 0) continue;
        const int* own = through + first_run(columns[number], number);
        const bool is_last = index + 1 == n_tiles || tiles[index + 1].column != number;
        const int end = is_last ? n_runs[number] : tallies[(index + 1) * (n_groups + 1) + n_groups];
        int written = 0;
        for (int base = tallies[index * (n_groups + 1) + n_groups]; base < end; base += WARP_THREADS) {
            const int run = base + lane_index();
            const u32 writers = __ballot_sync(FULL_WARP, run < end && own[run] > (run ? own[run - 1] : 0));
            if (run_ends && writers >> lane_index() & 1)
                run_ends[offsets[number] + kept[index] + written + __popc(writers & lanes_up_to_mine()) - 1] = own[run];
            written += __popc(writers);
        }
        if (!run_ends && lane_index() == 0) kept[index] = written;
    }
}

// A thread has one column. `kept` becomes the runs before each tile, and `counts` all of them, or 0 without ties.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
sum_runs(const Column* __restrict__ columns, int n_columns, const int* __restrict__ first_tiles,
         const int* __restrict__ n_runs, const int* __restrict__ through, int* __restrict__ kept,
         int* __restrict__ counts) {
    for (i64 number = thread_in_grid(); number < n_columns; number += threads_in_grid()) {
        int total = 0;
        for (int tile = first_tiles[number]; tile < first_tiles[number + 1]; ++tile) {
            const int within = kept[tile];
            kept[tile] = total, total += within;
        }
        counts[number] = total && total < through[first_run(columns[number], number) + n_runs[number] - 1] ? total : 0;
    }
}
