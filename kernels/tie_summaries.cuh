// The few figures of a test's ties that choose its method: `TieSummary` of gpuks/_backends/interface.py.
#pragma once
#include "layout.cuh"

__device__ inline u64 from_other_lane(u64 own, int distance) {
    return __shfl_sync(FULL_WARP, own, lane_index() ^ distance);
}

struct TieSummary {
    i64 runs, before, after, squares;
};

// Each lane adds its own runs, and `summary` joins the warp's.
struct RunTally {
    u64 runs = 0, squares = 0;
    u64 longest = ~0u;  // its length, above the complement of its start, so the highest is the first of the longest

    __device__ void offer(int start, int length) { longest = max(longest, u64(length) << 32 | ~u32(start)); }

    // A run of `held` rows, which may be none, gains some more.
    __device__ void grow(int start, int held, int gained) {
        runs += held == 0 && gained > 0, squares += u64(gained) * (2 * held + gained);
        offer(start, held + gained);
    }

    __device__ TieSummary summary(int rows) {
        for (int distance = 1; distance < WARP_THREADS; distance *= 2) {
            runs += from_other_lane(runs, distance), squares += from_other_lane(squares, distance);
            longest = max(longest, from_other_lane(longest, distance));
        }
        const i64 length = longest >> 32, before = ~u32(longest);
        return {i64(runs), before, rows - before - length, i64(squares) - length * length};
    }
};

// By a whole warp. Run ends may repeat.
__device__ inline TieSummary summarise_runs(const int* ends, int count) {
    RunTally tally;
    for (int run = lane_index(); run < count; run += WARP_THREADS) {
        const int start = run ? ends[run - 1] : 0;
        tally.grow(start, 0, ends[run] - start);
    }
    return tally.summary(count ? ends[count - 1] : 0);
}
