// Which permutations reach the fused statistic, in the integers of gpuks/_backends/fused_statistic.py.
//
// Each slicing's gaps along the paths are found once, and every test of the design reads them at its run ends.
// paths: (rows, permutations) cells; gaps: (slicings, rows, permutations); largest: (slicings, permutations).
#include "band.cuh"

constexpr int THREADS = 64;

struct Slice {
    u32 first, width, step, inverse;
};

// A thread has one slicing of one path. Slicing s has slices edges[s]..edges[s + 1].
// counts: (most slices, threads of the grid).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
fused_gaps(const u8* __restrict__ paths, int n_rows, int n_permutations, const Slice* __restrict__ slices, int word_bits,
           const int* __restrict__ edges, int n_slicings, u32* __restrict__ counts, u32* __restrict__ gaps,
           u32* __restrict__ largest) {
    auto count = [&](int slice) -> u32& { return counts[slice * threads_in_grid() + thread_in_grid()]; };
    for (i64 task = thread_in_grid(); task < i64(n_slicings) * n_permutations; task += threads_in_grid()) {
        const i64 slicing = task / n_permutations, b = task % n_permutations;
        const Slice* own = slices + edges[slicing];
        const int n_slices = edges[slicing + 1] - edges[slicing];
        for (int slice = 0; slice < n_slices; ++slice) count(slice) = 0;
        u32 highest = 0;
#pragma unroll 1
        for (i64 row = 0; row < n_rows; ++row) {
            const u32 cell = paths[row * n_permutations + b];
            u32 top = 0, bottom = ~0u;
#pragma unroll 1
            for (int slice = 0; slice < n_slices; ++slice) {
                if (cell - own[slice].first < own[slice].width) count(slice) += own[slice].step;
                const u32 height = u64(count(slice)) * own[slice].inverse >> word_bits;
                top = max(top, height), bottom = min(bottom, height);
            }
            highest = max(highest, gaps[(slicing * n_rows + row) * n_permutations + b] = top - bottom);
        }
        largest[task] = highest;
    }
}

// A warp has one word of one test. out: (tests, words).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
fused_exceedances(const Test* __restrict__ tests, int n_tests, const int* __restrict__ run_ends,
                  const i64* __restrict__ least, const u32* __restrict__ gaps, const u32* __restrict__ largest,
                  int n_slicings, int n_words, u32* __restrict__ out) {
    const i64 n_permutations = i64(n_words) * WARP_THREADS;
    for (i64 task = warp_in_grid(); task < i64(n_tests) * n_words; task += warps_in_grid()) {
        const Test test = tests[task / n_words];
        const i64 b = task % n_words * WARP_THREADS + lane_index();
        i64 total = 0;
#pragma unroll 1
        for (i64 slicing = 0; slicing < n_slicings; ++slicing) {
            u32 highest = test.runs ? 0 : largest[slicing * n_permutations + b];
            for (int run = 0; run < test.runs; ++run)
                highest = max(highest, gaps[(slicing * test.rows + run_ends[test.first + run] - 1) * n_permutations + b]);
            total += highest;
        }
        const u32 reached = __ballot_sync(FULL_WARP, total >= least[task / n_words]);
        if (lane_index() == 0) out[task] = reached;
    }
}
