// Sorts columns that fit on chip, and scans them for the statistic before they leave it.
//
// A team of threads has one column: the whole block for the longest, a single thread for nine rows.
#include "block_sort.cuh"
#include "ecdf_scan.cuh"
#include "runs.cuh"

constexpr int BLOCK_WARPS = BLOCK_THREADS / WARP_THREADS;

// chosen: the columns to sort, each of at most team * ITEMS_PER_THREAD cells. A null `codes` skips the scan.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, blocks_at(128, BLOCK_THREADS))
sort_columns(const Key* __restrict__ keys, Column* columns, const int* __restrict__ chosen, int n_chosen, int team,
             int n_rows, int is_float, u64 zero_key, u32* __restrict__ entries, const int* __restrict__ rows,
             const u16* __restrict__ codes, const int* __restrict__ group_sizes, int n_groups, int* spill,
             Gap* gaps, int* sizes, int* any_missing) {
    // After the sort, the keys give way to the entries, and the origins to the scan's counters.
    __shared__ union {
        Key keys[TILE_ITEMS];
        u32 entries[TILE_ITEMS];
    } tile;
    __shared__ union {
        u16 origins[TILE_ITEMS];
        int counters[TILE_ITEMS / 2];
    } side;
    __shared__ Candidate candidates[BLOCK_WARPS];

    const int per_block = BLOCK_THREADS / team, capacity = team * ITEMS_PER_THREAD;
    const int own = threadIdx.x / team, rank = threadIdx.x % team;
    Key* own_keys = tile.keys + own * capacity;
    for (i64 first = i64(blockIdx.x) * per_block; first < n_chosen; first += i64(gridDim.x) * per_block) {
        const bool active = first + own < n_chosen;
        Column column = active ? columns[chosen[first + own]] : Column{};
        for (int place = rank; place < capacity; place += team)
            own_keys[place] = place < column.stored ? keys[column.start + place] : LAST_KEY;
        block_sort(tile.keys, side.origins, team);

        if (active && rank == 0) {
            describe_column(own_keys, n_rows, is_float, Key(zero_key), column);
            columns[chosen[first + own]] = column;
        }
        u32 made[ITEMS_PER_THREAD];
#pragma unroll
        for (int i = 0; i < ITEMS_PER_THREAD; ++i) {
            const int place = rank + i * team;
            made[i] = 0;
            if (place < column.stored) {
                made[i] = make_entry(own_keys, column.stored, place, side.origins[own * capacity + place]);
                entries[column.start + place] = made[i];
            }
        }
        __syncthreads();
        if (!codes) continue;
#pragma unroll
        for (int i = 0; i < ITEMS_PER_THREAD; ++i) tile.entries[own * capacity + rank + i * team] = made[i];

        // A scan takes at least a warp, so teams smaller than that take turns.
        const int team_warps = max(team / WARP_THREADS, 1);
        int* counters = choose_counters(side.counters, TILE_ITEMS / 2, spill, n_groups);
        for (int turn = 0; turn < per_block && first + turn < n_chosen; turn += BLOCK_WARPS / team_warps) {
            const int local = turn + threadIdx.x / WARP_THREADS / team_warps;
            const int index = first + local < n_chosen ? chosen[first + local] : -1;
            const ColumnView view = {index >= 0 ? columns[index] : Column{0, 0, 0, NO_ZERO_RUN, 0},
                                     tile.entries + local * capacity, rows, {codes, group_sizes, n_groups}};
            scan_columns(view, index, team_warps, keys, Key(zero_key), counters, candidates, {gaps, sizes, any_missing});
        }
    }
}
