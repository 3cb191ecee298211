// Where each column's runs of ties end, counted in the rows that take part. A warp has one column.
//
// It runs twice: to count the runs, and then to write those of the columns that have ties.
#include "layout.cuh"

constexpr int THREADS = 256;

extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
tie_patterns(const Column* __restrict__ columns, int n_columns, const u32* __restrict__ entries,
             const int* __restrict__ rows, const u16* __restrict__ codes, int n_groups, int n_taking_part,
             int* counts, const i64* __restrict__ offsets, int* __restrict__ run_ends) {
    const int lane = lane_index();
    for (i64 index = thread_in_grid() / WARP_THREADS; index < n_columns; index += threads_in_grid() / WARP_THREADS) {
        if (run_ends && counts[index] == 0) continue;
        const Column column = columns[index];
        const u32* own = entries + column.start;
        int* out = run_ends ? run_ends + offsets[index] : nullptr;
        auto taking_part = [&](int place, int end) {
            return __ballot_sync(FULL_WARP, place < end && codes[row_of(own[place], column, rows)] < n_groups);
        };

        int seen = 0, at_last_end = 0, written = 0;
        auto list_runs = [&](int begin, int end) {
            for (int base = begin; base < end; base += WARP_THREADS) {
                const u32 counted = taking_part(base + lane, end);
                const bool flagged = base + lane < end && own[base + lane] & RUN_END;
                const u32 ends = __ballot_sync(FULL_WARP, flagged), earlier = ends & lanes_up_to_mine() >> 1;
                auto seen_at_last_of = [&](u32 lanes) {
                    return lanes ? seen + __popc(counted & FULL_WARP >> __clz(lanes)) : at_last_end;
                };
                // A run that has only rows that take no part is left out.
                const int mine = seen + __popc(counted & lanes_up_to_mine());
                const bool writes = flagged && mine > seen_at_last_of(earlier);
                const u32 writers = __ballot_sync(FULL_WARP, writes);
                if (out && writes) out[written + __popc(writers & lanes_up_to_mine()) - 1] = mine;
                at_last_end = seen_at_last_of(ends);
                seen += __popc(counted), written += __popc(writers);
            }
        };

        if (column.zero_at != NO_ZERO_RUN) {
            list_runs(0, column.zero_at);
            int zeros = n_taking_part;
            for (int base = 0; base < column.stored; base += WARP_THREADS)
                zeros -= __popc(taking_part(base + lane, column.stored));
            at_last_end = seen += zeros;
            if (out && zeros && lane == 0) out[written] = seen;
            written += zeros > 0;
        }
        list_runs(max(column.zero_at, 0), column.length);
        if (!run_ends && lane == 0) counts[index] = written < seen ? written : 0;
    }
}
