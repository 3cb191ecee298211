// Sorts columns too long for one block: tiles first, then passes that merge neighbouring runs.
//
// Every block of every pass makes one tile of output, so a few very long columns still fill the device.
#include "block_sort.cuh"
#include "runs.cuh"

struct Tile {
    int column, offset;
};

extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, blocks_at(64, BLOCK_THREADS))
sort_tiles(const Key* __restrict__ keys, const Column* __restrict__ columns, const Tile* __restrict__ tiles,
           int n_tiles, Key* __restrict__ sorted, u32* __restrict__ positions) {
    __shared__ Key tile_keys[TILE_ITEMS];
    __shared__ u16 origins[TILE_ITEMS];

    for (i64 index = blockIdx.x; index < n_tiles; index += gridDim.x) {
        const Tile tile = tiles[index];
        const i64 start = columns[tile.column].start + tile.offset;
        const int count = min(columns[tile.column].stored - tile.offset, TILE_ITEMS);
        // A thread stores and loads the same places, so no barrier is needed between tiles.
        for (int place = threadIdx.x; place < TILE_ITEMS; place += BLOCK_THREADS)
            tile_keys[place] = place < count ? keys[start + place] : LAST_KEY;
        block_sort(tile_keys, origins, BLOCK_THREADS);
        for (int place = threadIdx.x; place < count; place += BLOCK_THREADS)
            sorted[start + place] = tile_keys[place], positions[start + place] = tile.offset + origins[place];
    }
}

// Runs of `run` cells, a multiple of the tile, become runs of twice that. A run with no partner is copied.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, blocks_at(64, BLOCK_THREADS))
merge_tiles(const Key* __restrict__ keys, const u32* __restrict__ positions, const Column* __restrict__ columns,
            const Tile* __restrict__ tiles, int n_tiles, int run, Key* __restrict__ merged_keys,
            u32* __restrict__ merged_positions) {
    __shared__ Key tile_keys[TILE_ITEMS];
    __shared__ u16 origins[TILE_ITEMS];
    __shared__ int from_left[2];

    for (i64 index = blockIdx.x; index < n_tiles; index += gridDim.x) {
        const Tile tile = tiles[index];
        const Column column = columns[tile.column];
        const int pair = tile.offset / (2 * run) * (2 * run), done = tile.offset - pair;
        const int n_left = min(column.stored - pair, run), n_right = min(column.stored - pair - n_left, run);
        const int count = min(column.stored - tile.offset, TILE_ITEMS);
        const i64 start = column.start + pair;
        if (threadIdx.x < 2)
            from_left[threadIdx.x] =
                merge_path(keys + start, n_left, keys + start + n_left, n_right, done + int(threadIdx.x) * count);
        __syncthreads();

        // The tile's share of the left run goes first in shared memory, and that of the right run after it.
        const int middle = from_left[1] - from_left[0];
        const i64 left = start + from_left[0], right = start + n_left + done - from_left[0] - middle;
        for (int place = threadIdx.x; place < count; place += BLOCK_THREADS)
            tile_keys[place] = keys[(place < middle ? left : right) + place];
        __syncthreads();
        Key items[ITEMS_PER_THREAD];
        int sources[ITEMS_PER_THREAD];
        const int mine = threadIdx.x * ITEMS_PER_THREAD;
        merge_items(tile_keys, 0, middle, count, min(mine, count), items, sources);
#pragma unroll
        for (int i = 0; i < ITEMS_PER_THREAD; ++i) origins[mine + i] = sources[i];
        __syncthreads();
        for (int place = threadIdx.x; place < count; place += BLOCK_THREADS) {
            const int source = origins[place];
            merged_keys[column.start + tile.offset + place] = tile_keys[source];
            merged_positions[column.start + tile.offset + place] = positions[(source < middle ? left : right) + source];
        }
    }
}

extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, blocks_at(64, BLOCK_THREADS))
mark_runs(const Key* __restrict__ sorted, const u32* __restrict__ positions, Column* columns,
          const Tile* __restrict__ tiles, int n_tiles, int n_rows, int is_float, u64 zero_key,
          u32* __restrict__ entries) {
    for (i64 index = blockIdx.x; index < n_tiles; index += gridDim.x) {
        const Tile tile = tiles[index];
        const i64 start = columns[tile.column].start;
        const int stored = columns[tile.column].stored, end = min(tile.offset + TILE_ITEMS, stored);
        for (int place = tile.offset + threadIdx.x; place < end; place += BLOCK_THREADS)
            entries[start + place] = make_entry(sorted + start, stored, place, positions[start + place]);
        if (tile.offset == 0 && threadIdx.x == 0)
            describe_column(sorted + start, n_rows, is_float, Key(zero_key), columns[tile.column]);
    }
}
