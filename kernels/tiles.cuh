// Sorted columns cut into tiles, so that a few long columns still fill the device. A warp has one tile.
//
// tallies: (tiles, groups + 1), each group's rows before the tile, and in the last place the runs before it.
// A sparse column's zeros are one run, which belongs to the tile in which `zero_at` falls.
#pragma once
#include "ecdf_scan.cuh"

constexpr int THREADS = 128;

struct Tile {
    int column, offset;
};

// The leading parameters of every kernel over tiles.
#define TILED_COLUMNS                                                                                    \
    const Column *__restrict__ columns, const u32 *__restrict__ entries, const int *__restrict__ rows,   \
        const Tile *__restrict__ tiles, int n_tiles, int tile_rows, const u16 *__restrict__ codes, int n_groups

struct TileView : ColumnView {
    int number;      // of its column
    int begin, end;  // its entries that are not missing
    bool has_zeros, after_zeros;

    __device__ int split() const { return has_zeros ? column.zero_at : end; }
    __device__ bool ends_run(int place, int limit) const { return place < limit && entries[place] & RUN_END; }
};

__device__ inline TileView view_tile(TILED_COLUMNS, i64 index) {
    const Tile tile = tiles[index];
    const Column column = columns[tile.column];
    const bool sparse = column.zero_at != NO_ZERO_RUN;
    return {{column, entries + column.start, rows, {codes, nullptr, n_groups}},
            tile.column,
            min(tile.offset, column.length),
            min(tile.offset + tile_rows, column.length),
            sparse && column.zero_at >= tile.offset && column.zero_at - tile.offset < tile_rows,
            sparse && column.zero_at < tile.offset};
}

#define VIEW_TILE(index) view_tile(columns, entries, rows, tiles, n_tiles, tile_rows, codes, n_groups, index)

// A column's runs start here in arrays over runs, which leaves room for that of its zeros.
__device__ inline i64 first_run(const Column& column, int number) { return column.start + number; }
constexpr int NO_RUN = 0x7fffffff;
constexpr int ZERO_POSITION = -1;
