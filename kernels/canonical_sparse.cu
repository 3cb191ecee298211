// A sparse matrix in any format, to CSC without duplicates or stored zeros. A thread has one stored cell.
//
// Values are moved and tested as bits, so negative ones, subnormals and NaN all survive. The rows of a column come
// out in any order, which no later kernel depends on.
#include "values.cuh"

constexpr int THREADS = 256;
enum Finding { UNORDERED = 1, OUT_OF_RANGE = 2 };

// `lines` holds the offsets of CSR or CSC, or with `n_lines` negative each cell's row. Indices have 4 or 8 bytes.
#define SPARSE_MATRIX                                                                                                 \
    const void *__restrict__ lines, int n_lines, const void *__restrict__ indices, int wide_lines, int wide_indices, \
        int by_columns, i64 n_cells, int n_rows, int n_columns

__device__ inline i64 index_at(const void* array, int is_wide, i64 place) {
    return is_wide ? static_cast<const i64*>(array)[place] : static_cast<const int*>(array)[place];
}

struct Cell {
    i64 line, index, row, column;
};

__device__ inline Cell locate(SPARSE_MATRIX, i64 cell) {
    const i64 index = index_at(indices, wide_indices, cell);
    const i64 line = n_lines < 0 ? index_at(lines, wide_lines, cell)
                                 : first_where(0, n_lines, [&](int own) { return index_at(lines, wide_lines, own + 1) > cell; });
    return {line, index, by_columns ? index : line, by_columns ? line : index};
}

#define LOCATE(cell) locate(lines, n_lines, indices, wide_lines, wide_indices, by_columns, n_cells, n_rows, n_columns, cell)

__device__ inline bool is_zero(Raw raw, int kind) { return (kind == FLOAT ? Raw(raw & (SIGN - 1)) : raw) == 0; }

// `counts` has one place a column and then the findings, and starts at zero. Cells in order cannot be duplicates.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
count_cells(SPARSE_MATRIX, const Raw* __restrict__ values, int kind, int* counts) {
    for (i64 cell = thread_in_grid(); cell < n_cells; cell += threads_in_grid()) {
        const Cell own = LOCATE(cell);
        if (own.row < 0 || own.row >= n_rows || own.column < 0 || own.column >= n_columns) {
            atomicOr(&counts[n_columns], int(OUT_OF_RANGE));
            continue;
        }
        if (!is_zero(values[cell], kind)) atomicAdd(&counts[own.column], 1);
        if (cell == 0) continue;
        const Cell earlier = LOCATE(cell - 1);
        if (earlier.line > own.line || (earlier.line == own.line && earlier.index >= own.index))
            atomicOr(&counts[n_columns], int(UNORDERED));
    }
}

// Chains the cells by a hash of their place. Links are cell numbers plus one, and `heads` starts at zero.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
chain_cells(SPARSE_MATRIX, u64* __restrict__ places, u64* heads, u64* __restrict__ links) {
    for (i64 cell = thread_in_grid(); cell < n_cells; cell += threads_in_grid()) {
        const Cell own = LOCATE(cell);
        places[cell] = own.row * n_columns + own.column;
        links[cell] = atomicExch(&heads[__umul64hi(places[cell] * 0x9E3779B97F4A7C15ull, n_cells)], u64(cell + 1));
    }
}

__device__ inline Raw add(Raw a, Raw b, int kind, int is_bool) {
#if VALUE_BITS == 64
    if (kind == FLOAT) return __double_as_longlong(__longlong_as_double(a) + __longlong_as_double(b));
#elif VALUE_BITS == 32
    if (kind == FLOAT) return __float_as_uint(__uint_as_float(a) + __uint_as_float(b));
#endif
    return is_bool ? a | b : a + b;
}

// The first of each place's cells gets their sum, taken in the order in which they are stored. The others get zero.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
sum_duplicates(i64 n_cells, const u64* __restrict__ places, const u64* __restrict__ heads, const u64* __restrict__ links,
               const Raw* __restrict__ values, int kind, int is_bool, Raw* __restrict__ sums) {
    for (i64 cell = thread_in_grid(); cell < n_cells; cell += threads_in_grid()) {
        auto next_after = [&](i64 earlier) {
            i64 next = n_cells;
#pragma unroll 1
            for (u64 link = heads[__umul64hi(places[cell] * 0x9E3779B97F4A7C15ull, n_cells)]; link; link = links[link - 1])
                if (places[link - 1] == places[cell] && i64(link - 1) > earlier) next = min(next, i64(link - 1));
            return next;
        };
        Raw sum = 0;
        if (next_after(-1) == cell)
            for (i64 other = cell; other < n_cells; other = next_after(other)) sum = add(sum, values[other], kind, is_bool);
        sums[cell] = sum;
    }
}

// `filled` starts at each column's offset.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
place_cells(SPARSE_MATRIX, const Raw* __restrict__ values, int kind, u64* filled, Raw* __restrict__ placed,
            int* __restrict__ rows) {
    for (i64 cell = thread_in_grid(); cell < n_cells; cell += threads_in_grid()) {
        if (is_zero(values[cell], kind)) continue;
        const Cell own = LOCATE(cell);
        const u64 at = atomicAdd(&filled[own.column], u64(1));
        placed[at] = values[cell], rows[at] = int(own.row);
    }
}
