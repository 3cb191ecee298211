// Upper bounds on a pair of groups' tail: gpuks/_backends/cpu/bounds/images.py and chernoff.py, line by line.
#pragma once
#include "bound_constants.cuh"
#include "probabilities.cuh"

constexpr int N_HEIGHTS = 8;
constexpr double LEAST_LOG_WEIGHT = -40, LARGEST_LOG_WEIGHT = 200;

// `table` holds log-factorials, here and below.
__device__ inline double log_choose(int n, int k, const double* table) {
    return k < 0 || k > n ? -infinity() : table[n] - table[k] - table[n - k];
}

// k or more of the first t rows are among the n1.
__device__ __noinline__ double log_upper_tail(int t, int k, int n1, int n, const double* table) {
    if (k > min(t, n1)) return -infinity();
    if (i64(k) * n <= i64(t) * n1 - n || k <= max(t - n + n1, 0)) return 0;
    double total = 1, term = 1;
#pragma unroll 1
    for (int j = k; j < min(t, n1); ++j) {
        const double ratio = hypergeometric_ratio(t, j, n1, n);
        term *= ratio;
        if (term < TAIL_REMAINDER * total * (1 - ratio)) {
            total += term / (1 - ratio);
            break;
        }
        total += term;
    }
    return min(log_choose(t, k, table) + log_choose(n - t, n1 - k, table) - log_choose(n, n1, table) + log(total), 0.);
}

__device__ inline int image_shift(double p, double gap, double t) {
    const double edge = p + gap / t;
    if (edge >= 1) return 0;
    const double level = p * log(edge) + (1 - p) * log(1 - edge);
    double share = max(exp(level / p), p <= 0.5 ? 2 * p - edge : 0.);
#pragma unroll 1
    for (int round = 0; round < 20; ++round) {
        const double step = (level - p * log(share) - (1 - p) * log(1 - share)) / (p / share - (1 - p) / (1 - share));
        if (!(step * t > 0.01)) break;
        share += step;
    }
    return int((edge - share) * t + 0.51);
}

struct Corner {
    int t, k;
};

__device__ inline Corner corner_at(int row, const Band& band) {
    if (2 * band.n1 <= band.n) return {int(floor_divide(i64(row) * band.n - band.c, band.n1)), row};
    const int t = int(ceil_divide(i64(row) * band.n + band.c, band.n - band.n1));
    return {t, t - row};
}

__device__ inline double log_needed(Corner at, int shift, const double* table) {
    if (at.k < shift || at.k > at.t) return infinity();
    return table[at.k - shift] + table[at.t - at.k + shift] - (table[at.k] + table[at.t - at.k]);
}

// Loops over the heights are unrolled, so that they are constants and `missed` stays in registers.
__device__ inline double height(int which) {
    return which == 0 ? -infinity() : which == 1 ? HEIGHT_1 : which == 2 ? HEIGHT_2 : which == 3 ? HEIGHT_3
         : which == 4 ? HEIGHT_4 : which == 5 ? HEIGHT_5 : which == 6 ? HEIGHT_6 : HEIGHT_7;
}

__device__ inline double log_chernoff(double ahead, double behind, double gap, double u) {
    double tilt = ahead * log1p(gap / (u * (1 - u) * (1 + ahead / behind)));
#pragma unroll 1
    for (int round = 0; round < 2; ++round) {
        double up = u * exp(tilt / ahead), down = u * exp(-tilt / behind);
        up /= 1 - u + up, down /= 1 - u + down;
        tilt += (gap - up + down) / (up * (1 - up) / ahead + down * (1 - down) / behind);
        tilt = min(max(tilt, 0.), LARGEST_TILT * ahead);
    }
    return ahead * log1p(u * expm1(tilt / ahead)) + behind * log1p(u * expm1(-tilt / behind)) - tilt * gap;
}

__device__ inline double slice(int which) {
    return which == 0 ? 1. : which == 1 ? SLICE_1 : which == 2 ? SLICE_2 : which == 3 ? SLICE_3 : 0.;
}

// Gives up with infinity once it exceeds `floor`.
__device__ __noinline__ double log_rough_exit(int ahead, int behind, double gap, int stretch, int whole, double floor) {
    const double u = double(min(stretch, (whole + 1) / 2)) / whole;
    double total = -infinity();
#pragma unroll 1
    for (int part = 0; part < (stretch > (whole + 1) / 2 ? 8 : 4); ++part) {
        const double end = u * slice(part % 4), start = u * slice(part % 4 + 1);
        const double own = log_chernoff(part < 4 ? ahead : behind, part < 4 ? behind : ahead, gap * (1 - end) / (1 - start), end);
        total = log_add(total, 0.6931471805599453 + own);
        if (!(total <= floor)) return infinity();
    }
    return total;
}

// So many first rows that an exit within them is negligible beside one at this time. `bound` gets its chance.
__device__ inline int early_rows(const Band& band, int time, const double* table, double& bound) {
    const int n1 = band.n1, n = band.n;
    const double floor = log_upper_tail(time, int(ceil_divide(i64(time) * n1 + band.c, n)), n1, n, table) - NEGLIGIBLE_EARLY;
    const double per_row = double(min(n1, n - n1)) / n, gap = double(band.c) / double(i64(n1) * (n - n1));
#pragma unroll 1
    for (int rows = int(EARLY_SHRINK * time); rows * per_row >= MANY_CORNERS && floor > -infinity(); rows = int(EARLY_SHRINK * rows))
        if ((bound = log_rough_exit(n1, n - n1, gap, rows, n, floor)) <= floor) return rows;
    bound = -infinity();
    return 0;
}

__device__ inline double log_upper_exit(const Band& band, int stretch, int whole, const double* table) {
    const int n1 = band.n1, n = band.n, most = min(stretch, n);
    const double c = double(band.c), mean = double(i64(stretch) * n) / whole, excess = c / (n - n1);
    const double step = LADDER_STEP * sqrt(mean * (1 - double(n) / whole) * (1 - double(stretch) / whole));
    const double time = min(0.85 * min(sqrt(mean * mean + excess * excess), double(most)), n / 2.);
    const int shift = image_shift(double(n1) / n, c / n, time), outside_then = int((time * n1 + c) / n);
    const int placed = 2 * n1 <= n ? outside_then : max(int(time) - outside_then, 0);
    const Corner own = corner_at(placed, band);
    const bool possible = 0 < shift && shift <= n1 && own.k <= n1 && own.t - own.k <= n - n1;
    const double base = possible ? log_needed(own, shift, table) : infinity();
    const bool has_image = base < infinity(), is_plain = !has_image || placed <= PLAIN_ROWS + PLAIN_SLOPE * (c / n1) * excess / time;

    double missed[N_HEIGHTS] = {is_plain ? 0 : infinity()};
    double scale = is_plain ? -infinity() : log_choose(own.t, own.k, table) + log_choose(n - own.t, n1 - own.k, table);
    double total = -infinity(), previous = -infinity(), beyond = 0, rise = max(step, 1.), log_early;
    const i64 early = early_rows(band, int(min(mean, n / 2.)), table, log_early);
    int row = int(2 * n1 <= n ? ceil_divide(early * n1 + band.c, n) : max(floor_divide((early - 1) * (n - n1) - band.c, n) + 1, i64(0)));
#pragma unroll 1
    for (int level = max(int(mean - step), 1);;) {
#pragma unroll 1
        for (; row <= min(n1, n - n1); ++row) {
            const Corner at = corner_at(row, band);
            if (at.t >= level) break;
            if (at.k > min(at.t, n1) || at.t - at.k > n - n1) continue;
            const double needed = log_needed(at, shift, table);
            if (!is_plain && needed <= base + HEIGHT_1) continue;
            const double weight = log_choose(at.t, at.k, table) + log_choose(n - at.t, n1 - at.k, table);
            const bool rescales = weight > scale + LARGEST_LOG_WEIGHT;
            const double factor = exp(rescales ? max(scale - weight, -600.) : max(weight - scale, LEAST_LOG_WEIGHT));
            if (rescales) scale = weight;
#pragma unroll
            for (int h = 0; h < N_HEIGHTS; ++h) {
                if (rescales) missed[h] *= factor;
                const double too_low = needed - (has_image ? base : 0) - height(h);
                if (too_low > 0) missed[h] += (rescales ? 1 : factor) * min(too_low, 1.);
            }
        }
        const int outside = int(ceil_divide(i64(level) * n1 + band.c, n));
        double least = missed[0];
        if (has_image && scale > -infinity()) {
            const double inside = log_upper_tail(level, level - (outside - 1 - shift), n - n1 + shift, n, table);
            const double image = exp(min(base + log_choose(n, n1 - shift, table) + inside - scale, 575.));
#pragma unroll
            for (int h = 1; h < N_HEIGHTS; ++h) least = min(least, exp(height(h)) * image + missed[h]);
        }
        const double corners = scale - log_choose(n, n1, table) + log(least);
        const double bound = min(log_add(log_upper_tail(level, outside, n1, n, table), corners), 0.);
        if (bound > previous) total = log_add(total, beyond + bound + log1p(-exp(previous - bound))), previous = bound;
        beyond = log_upper_tail(stretch, level + 1, n, whole, table);
        if (beyond == -infinity() || beyond < total - NEGLIGIBLE_LEVEL) return min(log_add(log_add(total, beyond), log_early), 0.);
        level = min(level + int(rise), most);
        rise *= beyond + previous < total - NEGLIGIBLE_LEVEL ? IDLE_GROWTH : LADDER_GROWTH;
    }
}

// The rows before and after the run that spans the middle; all rows and none if it is short.
struct Stretches {
    int before, after, whole;
};

__device__ inline Stretches stretches_of(const Ties& ties) {
    const int middle = ties.middle(), start = ties.end(middle - 1), end = ties.end(middle);
    if (ties.runs && 8 * i64(end - start) >= ties.rows) return {start, ties.rows - end, ties.rows};
    return {ties.rows, 0, ties.rows};
}

__device__ inline double log_pair(int n1, int n2, double gap, Stretches stretches, double floor, const double* table) {
    const i64 c = smallest_numerator(gap, n1, n2);
    double total = -infinity();
#pragma unroll 1
    for (int side = 0; side < 4; ++side) {
        const int stretch = side & 2 ? stretches.after : stretches.before, ahead = side & 1 ? n2 : n1;
        if (!stretch) continue;
        floor = max(floor, total - NEGLIGIBLE_LEVEL);
        double part = floor > -infinity() ? log_rough_exit(ahead, n1 + n2 - ahead, gap, stretch, stretches.whole, floor) : infinity();
        if (part > floor) part = log_upper_exit({ahead, n1 + n2, c}, stretch, stretches.whole, table);
        total = log_add(total, part);
    }
    return min(total, 0.);
}
