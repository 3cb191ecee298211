// One thread's walk along a sorted column, from both ends towards the zeros that a sparse column does not list.
#pragma once
#include "layout.cuh"

// Calls `add(row)` for the entries on one side of the zeros, from the outside in, and `read()` after each run.
template <typename Add, typename Read>
__device__ inline void walk_side(const Column& column, const u32* entries, const int* rows, bool upper, Add add,
                                 Read read) {
    const u32* own = entries + column.start;
    const int split = column.zero_at == NO_ZERO_RUN ? column.length : column.zero_at;
    const int steps = upper ? column.length - split : split;
    for (int step = 0; step < steps; ++step) {
        const int place = upper ? column.length - 1 - step : step;
        add(row_of(own[place], column, rows));
        if (step + 1 == steps || own[place - upper] & RUN_END) read();
    }
}
