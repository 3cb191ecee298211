// What a test's run ends come to: the figures that choose its method, and a fingerprint. A warp has one pattern.
#include "draws.cuh"
#include "tie_summaries.cuh"

constexpr int THREADS = 128;

extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
tie_summaries(const int* __restrict__ run_ends, const i64* __restrict__ first, const i64* __restrict__ last, int count,
              TieSummary* __restrict__ out) {
    for (i64 index = warp_in_grid(); index < count; index += warps_in_grid()) {
        const TieSummary summary = summarise_runs(run_ends + first[index], int(last[index] - first[index]));
        if (lane_index() == 0) out[index] = summary;
    }
}

extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
tie_fingerprints(const int* __restrict__ run_ends, const i64* __restrict__ first, const i64* __restrict__ last, int count,
                 u64* __restrict__ out) {
    for (i64 index = warp_in_grid(); index < count; index += warps_in_grid()) {
        u64 total = 0;
        for (i64 run = first[index] + lane_index(); run < last[index]; run += WARP_THREADS) total += split_mix(0, run_ends[run]);
        for (int distance = 1; distance < WARP_THREADS; distance *= 2) total += from_other_lane(total, distance);
        if (lane_index() == 0) out[index] = total;
    }
}
