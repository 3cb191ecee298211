// The statistic of columns that are already sorted: long ones, and any column under a further grouping.
#include "ecdf_scan.cuh"

constexpr int THREADS = 512;
constexpr int BLOCK_WARPS = THREADS / WARP_THREADS;
constexpr int ON_CHIP_COUNTERS = 4096;

// Each of the `chosen` columns gets `team_warps` warps, a power of two.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
statistic(const Key* __restrict__ keys, const Column* __restrict__ columns, const int* __restrict__ chosen,
          int n_chosen, int team_warps, u64 zero_key, const u32* __restrict__ entries, const int* __restrict__ rows,
          const u16* __restrict__ codes, const int* __restrict__ group_sizes, int n_groups, int* spill, Gap* gaps,
          int* sizes, int* any_missing) {
    __shared__ int on_chip[ON_CHIP_COUNTERS];
    __shared__ Candidate candidates[BLOCK_WARPS];

    const int per_block = BLOCK_WARPS / team_warps, own = threadIdx.x / WARP_THREADS / team_warps;
    int* counters = choose_counters(on_chip, ON_CHIP_COUNTERS, spill, n_groups);
    for (i64 first = i64(blockIdx.x) * per_block; first < n_chosen; first += i64(gridDim.x) * per_block) {
        const int index = first + own < n_chosen ? chosen[first + own] : -1;
        const Column column = index >= 0 ? columns[index] : Column{0, 0, 0, NO_ZERO_RUN, 0};
        const ColumnView view = {column, entries + column.start, rows, {codes, group_sizes, n_groups}};
        scan_columns(view, index, team_warps, keys, Key(zero_key), counters, candidates, {gaps, sizes, any_missing});
    }
}
