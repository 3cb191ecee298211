// Exact two-group p-values, conditional on the ties. A warp has one test, with the band's cells across its lanes.
//
// A cell holds the probability of having stayed inside, given arrival at it, which never underflows where it matters.
// The p-value is the sum of that times the hypergeometric probability over the cells just outside the gates.
// gpuks/_backends/cpu/tails/tail_walk.py has the same walk.
#include "probabilities.cuh"

constexpr int THREADS = 64;
// A cell this much less likely than the likeliest exit cannot move the sum.
constexpr double LOG_NEGLIGIBLE = -31, NEGLIGIBLE = 3.4e-14;
constexpr double NEGLIGIBLE_TAP = 1e-17;
// Below 2e-11, the sum of the two sides is too large by a share of under 1e-11.
constexpr double LOG_ONE_SIDED = -24.635;
constexpr double TWO_PI = 6.283185307179586;

__device__ inline double stirling_error(int count) {
    const double n = count;
    if (count < 16) {
        double factorial = 1;
#pragma unroll 1
        for (int i = 2; i <= count; ++i) factorial *= i;
        return log(factorial) - (n + 0.5) * log(n) + n - 0.9189385332046727;
    }
    const double r = 1 / (n * n);
    return (1. / 12 - (1. / 360 - (1. / 1260 - (1. / 1680 - r * (1. / 1188)) * r) * r) * r) / n;
}

// x log(x / mean) + mean - x, by a series where the terms would cancel.
__device__ inline double deviance(double x, double mean) {
    const double v = (x - mean) / (x + mean);
    if (v > 0.1 || v < -0.1) return x * log(x / mean) + mean - x;
    double total = (x - mean) * v, power = 2 * x * v;
#pragma unroll
    for (int odd = 3; odd < 21; odd += 2) power *= v * v, total += power * (1. / odd);
    return total;
}

// Loader's saddle-point form, which loses no digits to large n.
__device__ inline double log_binomial(int n, int k, double p) {
    if (k < 0 || k > n) return -infinity();
    if (k == 0 || k == n) return n * log(k ? p : 1 - p);
    double total = stirling_error(n) - 0.5 * log(TWO_PI * k * (n - k) / n);
#pragma unroll 1
    for (int side = 0; side < 2; ++side)
        total -= stirling_error(side ? n - k : k) + deviance(side ? n - k : k, n * (side ? 1 - p : p));
    return total;
}

// Equal groups without ties need no walk: the alternating sum of Gnedenko and Korolyuk.
__device__ inline double log_reflected_tail(int half, i64 c) {
    const int rows = int(ceil_divide(c, half));
    if (rows <= 0.3 * sqrt(half / 2.)) return 0;
    double middle = 0, first = 0, total = 0;
#pragma unroll 1
    for (int term = 0; i64(term) * rows <= half; ++term) {
        const double own = log_binomial(2 * half, half - term * rows, 0.5);
        if (term == 0) middle = own;
        if (term == 1) first = own;
        if (term && own < first - 42) break;
        if (term) total += (term % 2 ? 2 : -2) * exp(own - first);
    }
    return first - middle + log(total);
}

struct Gates {
    int* times;
    double* edges;  // (gates, 2): the log-probabilities of the cells just above and just below the band
    int count;
    double peak;
};

__device__ inline void list_gates(const Band& band, const Ties& ties, Gates& gates) {
    gates.count = 0;
    for (int base = 0; base < ties.count() - 1; base += WARP_THREADS) {
        const int run = base + lane_index(), t = run < ties.count() - 1 ? ties.end(run) : 0;
        const bool binds = t && (band.low(t) > band.low(ties.end(run - 1)) || band.high(t) < band.high(ties.end(run + 1)));
        const u32 binding = __ballot_sync(FULL_WARP, binds);
        if (binds) gates.times[gates.count + __popc(binding & lanes_up_to_mine()) - 1] = t;
        gates.count += __popc(binding);
    }
    __syncwarp();
    const double p = 1 - (1 - double(band.n1) / band.n);
    gates.peak = -infinity();
    for (int edge = lane_index(); edge < 2 * gates.count; edge += WARP_THREADS) {
        const int t = gates.times[edge / 2], k = edge % 2 ? band.low(t) - 1 : band.high(t) + 1;
        double weight = 0;
#pragma unroll 1
        for (int part = 0; part < 3; ++part) {
            const int rows = part == 0 ? t : part == 1 ? band.n - t : band.n;
            weight += (part == 2 ? -1 : 1) * log_binomial(rows, part == 0 ? k : part == 1 ? band.n1 - k : band.n1, p);
        }
        gates.edges[edge] = weight, gates.peak = max(gates.peak, weight);
    }
    for (int distance = 1; distance < WARP_THREADS; distance *= 2) {
        const i64 other = __shfl_sync(FULL_WARP, __double_as_longlong(gates.peak), lane_index() ^ distance);
        gates.peak = max(gates.peak, __longlong_as_double(other));
    }
    __syncwarp();
}

// The counts low..high after t rows, of which cells[0] is `origin`. Those below have the value `below`.
struct Window {
    double* cells;
    int t, origin, low, high;
    double below;

    __device__ double at(int k) const { return k < low ? below : k > high ? 0 : cells[k - origin]; }
};

// Given k rows of the group after `end` rows, those among the new ones are hypergeometric. Its terms are taken from the
// mode outwards and divided by their sum, so no logarithm is needed.
__device__ inline double advance(const Window& before, int end, int k) {
    const int t = before.t, length = end - t, mode = int(i64(length + 1) * (k + 1) / (end + 2));
    double total = 1, stayed = before.at(k - mode), weight = 1;
#pragma unroll 1
    for (int x = mode; x < min(length, k) && weight > NEGLIGIBLE_TAP; ++x) {
        weight *= hypergeometric_ratio(length, x, k, end);
        total += weight, stayed += weight * before.at(k - x - 1);
    }
    weight = 1;
#pragma unroll 1
    for (int x = mode; x > max(k - t, 0) && weight > NEGLIGIBLE_TAP; --x) {
        weight *= hypergeometric_ratio(length, length - x, end - k, end);
        total += weight, stayed += weight * before.at(k - x + 1);
    }
    return stayed / total;
}

// The last count from k up to `most` that is not negligible, given the weight of k.
__device__ inline int last_likely(int t, int k, int most, int n1, int n, double weight) {
#pragma unroll 1
    for (; k <= most && weight > NEGLIGIBLE; ++k) weight *= hypergeometric_ratio(t, k, n1, n);
    return min(k - 1, most);
}

enum Walk { UPPER_EDGE, LOWER_EDGE, BOTH_EDGES };

// The lower edge alone is the other group's upper edge. Every lane ends with the same sum.
__device__ inline double log_exit(const Band& band, const Gates& gates, int walk, double* cells, int span) {
    const bool both = walk == BOTH_EDGES, mirrored = walk == LOWER_EDGE;
    const int n = band.n, n1 = mirrored ? n - band.n1 : band.n1;
    Window window = {cells, 0, 0, 0, 0, both ? 0. : 1.};
    double total = 0;
#pragma unroll 1
    for (int gate = 0; gate < gates.count; ++gate) {
        const double upper = gates.edges[2 * gate + mirrored] - gates.peak;
        const double lower = both ? gates.edges[2 * gate + 1] - gates.peak : -infinity();
        if (!(upper > LOG_NEGLIGIBLE || lower > LOG_NEGLIGIBLE)) continue;
        const int end = gates.times[gate], inside_low = band.low(end);
        const int inside_high = mirrored ? end - inside_low : band.high(end);
        const double upper_weight = exp(upper), lower_weight = exp(lower);
        const int most = min(window.high + end - window.t, n1), least = max(window.low, end - n + n1);
        const int high = last_likely(end, inside_high + 1, most, n1, n, upper_weight);
        int low = end - last_likely(end, end - inside_low + 1, end - least, n - n1, n, lower_weight);
        if (!both) {
            // Far enough out for a one-sided walk, six standard deviations below the edge nothing has left.
            const float share = min(max(0.5f, float(n1) / n), float(inside_high + 1) / (end + 2));
            low = max(inside_high - int(6 * sqrtf(end * share * (1 - share) + end * 2e-7f)) - 25, least);
        }
        const Window next = {window.cells == cells ? cells + span : cells, end, low, low, high, window.below};
        for (int k = low + lane_index(); k <= high; k += WARP_THREADS)
            next.cells[k - low] = window.t ? advance(window, end, k) : 1.;
        __syncwarp();
#pragma unroll 1
        for (int side = 0; side <= both; ++side) {
            double weight = side ? lower_weight : upper_weight;
#pragma unroll 1
            for (int k = side ? inside_low - 1 : inside_high + 1; side ? k >= low : k <= high; k += side ? -1 : 1) {
                total += weight * next.at(k);
                weight *= hypergeometric_ratio(end, side ? end - k : k, side ? n - n1 : n1, n);
            }
        }
        window = next;
        window.high = min(high, inside_high);
        if (both) window.low = max(low, inside_low);
        if (both && window.low > window.high) break;
    }
    __syncwarp();  // the cells have been read
    return gates.peak + log(total);
}

// Each warp has room for `most_gates` times, twice as many edges, and twice `span` cells.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(168, THREADS))
exact_tails(const Test* __restrict__ tests, int n_tests, const int* __restrict__ run_ends, int most_gates, int span,
            int* times, double* edges, double* cells, double* __restrict__ out) {
    for (i64 index = warp_in_grid(); index < n_tests; index += warps_in_grid()) {
        const Test test = tests[index];
        const Band band = {test.smaller, test.rows, smallest_numerator(test.statistic, test.smaller, test.rows - test.smaller)};
        double result = 0;
        if (band.c && !test.runs && 2 * band.n1 == band.n) {
            result = log_reflected_tail(band.n1, band.c);
        } else if (band.c) {
            Gates gates = {times + warp_in_grid() * most_gates, edges + 2 * warp_in_grid() * most_gates, 0, 0};
            list_gates(band, ties_of(test, run_ends), gates);
            result = -infinity();
            // Any one cell outside the band is a lower bound on the p-value.
#pragma unroll 1
            for (int walk = gates.peak < LOG_ONE_SIDED - 3 ? UPPER_EDGE : BOTH_EDGES; walk <= BOTH_EDGES; ++walk) {
                const double part = log_exit(band, gates, walk, cells + 2 * warp_in_grid() * span, span);
                result = walk == BOTH_EDGES ? part : log_add(result, part);
                if (walk == LOWER_EDGE && result <= LOG_ONE_SIDED) break;
            }
        }
        if (lane_index() == 0) out[index] = min(result, 0.);
    }
}
