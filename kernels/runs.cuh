// What the later kernels need to know of a sorted column: its run ends, missing cells and zeros.
#pragma once
#include "layout.cuh"

__device__ inline int count_below(const Key* sorted, int count, Key key) {
    return first_where(0, count, [&](int place) { return sorted[place] >= key; });
}

__device__ inline void describe_column(const Key* sorted, int n_rows, int is_float, Key zero_key, Column& column) {
    column.length = is_float ? count_below(sorted, column.stored, LAST_KEY) : column.stored;
    column.zero_at = column.stored < n_rows ? count_below(sorted, column.stored, zero_key) : NO_ZERO_RUN;
}

__device__ inline u32 make_entry(const Key* sorted, int stored, int place, u32 position) {
    return position | (place + 1 == stored || sorted[place + 1] != sorted[place] ? RUN_END : 0);
}
