// The bound for a design whose units are rows: a Chernoff bound on each slice of run ends, for each ordered pair of groups.
//
// `log_moment` of gpuks/_backends/stratified.py says why the moments are upper bounds, and docs/pvalues.md has the proof.
// below: (chosen, most slices, first and last, blocks), the rows up to the ends of each slice.
#include "counted_runs.cuh"
#include "probabilities.cuh"

constexpr int THREADS = 64;
// As in gpuks/_backends/stratified.py.
constexpr int SLICES = 64;
constexpr double LARGEST_EXPONENT = 12, LEAST_SPREAD = 1e-6;

// A warp has one column. scratch: (warps of the grid, units). `below` starts at zero.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
slice_columns(COUNTED_COLUMNS, int most_slices, int* scratch, int* below, int* __restrict__ counts) {
    int* runs = scratch + warp_in_grid() * n_units;
    for (i64 task = warp_in_grid(); task < n_chosen; task += warps_in_grid()) {
        const int n_ends = number_runs(columns[chosen[task]], entries, rows, unit_of_row, n_units, runs) - 1;
        const int count = min(most_slices, n_ends);
        auto last_run = [&](int end) { return share_of((end + 1) / 2, n_ends, count) - end % 2; };
        count_below(runs, blocks, n_units, n_blocks, 2 * count, last_run, below + task * most_slices * 2 * n_blocks);
        if (lane_index() == 0) counts[task] = count;
    }
}

// Of exp(exponent - the commonest) - 1: the mean, two central moments and the least. Then the mean of those exponents,
// and the log moment of one draw.
struct Tilted {
    double mean, second, third, least, drift, step;
};

struct Urn {
    const double* weights;
    const i64* counts;

    __device__ int size() const { return counts[0] + counts[1] + counts[2]; }

    __device__ Tilted at(double tilt) const {
        const double first = tilt * (weights[1] - weights[0]), second = tilt * (weights[2] - weights[0]), each = 1.0 / size();
        const double o = counts[0] * each, p = counts[1] * each, q = counts[2] * each, a = expm1(first), b = expm1(second);
        const double mean = p * a + q * b, x = a - mean, y = b - mean, drift = p * first + q * second;
        return {mean, o * mean * mean + p * x * x + q * y * y, p * x * x * x + q * y * y * y - o * mean * mean * mean,
                min(min(a, b), 0.0), drift, log1p(mean) - drift};
    }

    // The balls that are left have the opposite sum, so at most half are drawn.
    __device__ double log_moment(const Tilted& up, const Tilted& down, int taken) const {
        const int n = size(), drawn = min(taken, n - taken), roots = min(drawn, n - int(counts[0]));
        const Tilted own = 2 * taken > n ? down : up;
        if (drawn < 2 || roots == 0) return roots ? own.step : 0;
        const double shrink = (drawn - 1.0) / (n - 1), factor = double(drawn) / roots, mean = factor * own.mean;
        const double square = factor * (own.second * shrink + own.mean * own.mean), second = square - mean * mean;
        if (!(second > LEAST_SPREAD * square)) return roots * log1p(max(mean, own.least)) - drawn * own.drift;
        const double cube = factor * (own.third * shrink * (drawn - 2) / (n - 2) + own.mean * (3 * own.second * shrink + own.mean * own.mean));
        const double skew = (cube - mean * (3 * square - 2 * mean * mean)) / second, width = sqrt(skew * skew + 4 * second);
        const double low = max(mean + (skew - width) / 2, own.least), high = mean + (skew + width) / 2, share = (width - skew) / (2 * width);
        return roots * ((1 - share) * log1p(low) + share * log1p(high)) - drawn * own.drift;
    }
};

// At an end of a slice: the log moment of the rows up to there, and that of as many single steps up and down.
struct Moments {
    double anchored, up, down;
};

// One pair's line of `PairUrns`.
struct Pair {
    const double* weights;
    const i64* counts;
    const int *blocks, *kinds;
    int n_blocks;

    __device__ Urn urn(int block) const { return {weights + 3 * kinds[block], counts + 3 * kinds[block]}; }

    // With the single steps up to the rows `stepped`.
    __device__ Moments moments(double tilt, const int* below, const int* stepped) const {
        Moments out = {};
        Tilted up = {}, down = {};
#pragma unroll 1
        for (int block = 0; block < n_blocks; ++block) {
            if (block == 0 || kinds[block] != kinds[block - 1]) up = urn(block).at(tilt), down = urn(block).at(-tilt);
            const int drawn = below[blocks[block]], steps = stepped ? stepped[blocks[block]] - drawn : drawn;
            out.anchored += urn(block).log_moment(up, down, drawn), out.up += steps * up.step, out.down += steps * down.step;
        }
        return out;
    }
};

// The first with about the most variance. Integers make it the same as the host's.
__device__ inline int widest_slice(const Pair& pair, const int* below, int count, i64 line) {
    i64 most = 0;
#pragma unroll 1
    for (int slice = lane_index(); slice < count; slice += WARP_THREADS) {
        i64 width = 0;
#pragma unroll 1
        for (int block = 0; block < pair.n_blocks; ++block) {
            const i64 n = pair.urn(block).size(), drawn = below[2 * slice * line + pair.blocks[block]];
            width += 16 * drawn * (n - drawn) / n;
        }
        most = max(most, width * SLICES + SLICES - 1 - slice);
    }
    for (int distance = 1; distance < WARP_THREADS; distance *= 2) most = max(most, __shfl_sync(FULL_WARP, most, lane_index() ^ distance));
    return SLICES - 1 - most % SLICES;
}

// Each lane tries one multiple of the tilt that would be best for a normal sum, on the slice from `first` to `last`.
__device__ inline double best_tilt(const Pair& pair, const int* first, const int* last, double gap, double largest, double multiple) {
    double variance = 0;
#pragma unroll 1
    for (int block = lane_index(); block < pair.n_blocks; block += WARP_THREADS) {
        const Urn urn = pair.urn(block);
        const double n = urn.size(), drawn = first[pair.blocks[block]];
        for (int ball = 0; ball < 3; ++ball) variance += urn.weights[ball] * urn.weights[ball] * urn.counts[ball] * (drawn * (n - drawn) / (n * (n - 1)));
    }
    const double tilt = min(min(gap / max(sum_of_lanes(variance), 1e-200), largest) * multiple, largest);
    const Moments own = pair.moments(tilt, first, last);
    const double gain = tilt * gap - (own.anchored + own.up);
    return from_lane(tilt, lowest_lane(__ballot_sync(FULL_WARP, gain == max_of_lanes(gain))) % WARP_THREADS);
}

// A warp has one pair of one test. multiples: one for each lane. out: (tests, pairs).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(255, THREADS))
stratified_bounds(const int* __restrict__ below, const int* __restrict__ counts, int most_slices, int all_blocks,
                  const double* __restrict__ weights, const i64* __restrict__ balls, const double* __restrict__ ranges,
                  int n_pairs, int n_kinds, const int* __restrict__ blocks, const int* __restrict__ kinds, int n_blocks,
                  const double* __restrict__ multiples, const int* __restrict__ places, const double* __restrict__ gaps,
                  int n_tests, double* __restrict__ out) {
    __shared__ Moments all_ends[THREADS / WARP_THREADS][2 * SLICES];
    __shared__ double all_sums[THREADS / WARP_THREADS][SLICES];
    Moments* ends = all_ends[threadIdx.x / WARP_THREADS];
    double* sums = all_sums[threadIdx.x / WARP_THREADS];
    auto as_one = [&](int first, int last) {
        const Moments start = ends[2 * first], end = ends[2 * last + 1];
        return min(start.anchored + (end.up - start.up), end.anchored + (end.down - start.down));
    };
    for (i64 task = warp_in_grid(); task < i64(n_tests) * n_pairs; task += warps_in_grid()) {
        const i64 test = task / n_pairs, urns = task % n_pairs * n_kinds * 3, line = all_blocks;
        const Pair pair = {weights + urns, balls + urns, blocks, kinds, n_blocks};
        const int* own = below + places[test] * line * most_slices * 2;
        const int count = counts[places[test]];
        const int* widest = own + 2 * widest_slice(pair, own, count, line) * line;
        const double tilt = best_tilt(pair, widest, widest + line, gaps[test], LARGEST_EXPONENT / ranges[task % n_pairs], multiples[lane_index()]);
#pragma unroll 1
        for (int end = lane_index(); end < 2 * count; end += WARP_THREADS) ends[end] = pair.moments(tilt, own + end * line, nullptr);
        __syncwarp();
#pragma unroll 1
        for (int slice = lane_index(); slice < count; slice += WARP_THREADS) {
            bool is_single = true;
#pragma unroll 1
            for (int block = 0; block < n_blocks; ++block) is_single &= own[2 * slice * line + blocks[block]] == own[(2 * slice + 1) * line + blocks[block]];
            sums[slice] = as_one(slice, slice) + !is_single;
        }
        // Neighbouring slices are joined wherever that gives less.
#pragma unroll 1
        for (int width = 1; width < count; width *= 2) {
            __syncwarp();
            const int first = 2 * width * lane_index();
            if (first >= count) continue;
            const double halves = first + width < count ? log_add(sums[first], sums[first + width]) : sums[first];
            sums[first] = min(as_one(first, min(first + 2 * width, count) - 1) + 1, halves);
        }
        if (lane_index() == 0) out[task] = sums[0] - tilt * gaps[test];
        __syncwarp();  // the ends have been read
    }
}
