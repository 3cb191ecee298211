// Values of any real type and any strides, to order-preserving integer keys, column after column.
//
// No float instruction touches a value, so subnormals survive. Row-major input goes through a tile in
// shared memory, which keeps both the reads and the writes coalesced.
#include "values.cuh"

constexpr int THREADS = 256;
constexpr int SIDE = WARP_THREADS;

__device__ inline Key to_key(Raw raw, int kind) {
    if (kind != FLOAT) return kind == SIGNED ? Raw(raw ^ SIGN) : raw;
    const int mantissa_bits = VALUE_BITS == 64 ? 52 : VALUE_BITS == 32 ? 23 : 10;
    const Key magnitude = raw & (SIGN - 1), infinity = Key(SIGN - 1) >> mantissa_bits << mantissa_bits;
    if (magnitude > infinity) return LAST_KEY;
    return raw & SIGN ? SIGN - magnitude : SIGN + magnitude;  // both zeros land on SIGN
}

// values: (n_rows, n_columns), strides in elements. keys: (n_columns, n_rows).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
load_keys(const Raw* __restrict__ values, i64 row_stride, i64 column_stride, i64 n_rows, i64 n_columns,
          int kind, int column_major, Key* __restrict__ keys) {
    // The extra column puts the cells of one tile column in different banks.
    __shared__ Key tile[SIDE][SIDE + 1];

    // The usual column-major input needs no 64-bit division, which takes dozens of instructions.
    if (row_stride == 1 && (column_stride == n_rows || n_columns == 1)) {
        for (i64 cell = thread_in_grid(); cell < n_rows * n_columns; cell += threads_in_grid())
            keys[cell] = to_key(values[cell], kind);
        return;
    }
    if (column_major) {
#pragma unroll 1
        for (i64 cell = thread_in_grid(); cell < n_rows * n_columns; cell += threads_in_grid())
            keys[cell] = to_key(values[cell % n_rows * row_stride + cell / n_rows * column_stride], kind);
        return;
    }
    const int lane = lane_index();
    const i64 tiles_across = (n_columns + SIDE - 1) / SIDE, tiles_down = (n_rows + SIDE - 1) / SIDE;
    for (i64 index = blockIdx.x; index < tiles_across * tiles_down; index += gridDim.x) {
        const i64 top = index / tiles_across * SIDE, left = index % tiles_across * SIDE;
        for (int line = threadIdx.x / SIDE; line < SIDE; line += THREADS / SIDE)
            if (top + line < n_rows && left + lane < n_columns)
                tile[line][lane] = to_key(values[(top + line) * row_stride + (left + lane) * column_stride], kind);
        __syncthreads();
        for (int line = threadIdx.x / SIDE; line < SIDE; line += THREADS / SIDE)
            if (top + lane < n_rows && left + line < n_columns)
                keys[(left + line) * n_rows + top + lane] = tile[lane][line];
        __syncthreads();
    }
}
