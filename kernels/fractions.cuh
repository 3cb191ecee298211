// ECDF values and their differences as exact fractions. Integer products are also far cheaper than
// float64 on most GPUs.
#pragma once
#include "layout.cuh"

struct Ecdf {
    int count, size, group;
};

// Beyond every real ECDF value, with a group that loses every tie.
__device__ inline Ecdf below_all() { return {0, 1, 1 << 16}; }
__device__ inline Ecdf above_all() { return {1, 1, 1 << 16}; }

__device__ inline i64 lead_of(Ecdf a, Ecdf b) { return i64(a.count) * b.size - i64(b.count) * a.size; }

// Ties go to the lower group, as in the other backends.
__device__ inline Ecdf higher(Ecdf a, Ecdf b) {
    const i64 lead = lead_of(a, b);
    return lead > 0 || (lead == 0 && a.group < b.group) ? a : b;
}

__device__ inline Ecdf lower(Ecdf a, Ecdf b) {
    const i64 lead = lead_of(a, b);
    return lead < 0 || (lead == 0 && a.group < b.group) ? a : b;
}

// Both parts are below 2^53, so `value` is correctly rounded.
struct Difference {
    u64 numerator, denominator;

    __device__ double value() const { return double(numerator) / double(denominator); }
};

__device__ inline Difference difference(Ecdf high, Ecdf low) {
    return {u64(lead_of(high, low)), u64(high.size) * u64(low.size)};
}

// The sign of a - b, from 128-bit cross products.
__device__ inline int compare(Difference a, Difference b) {
    u64 left = __umul64hi(a.numerator, b.denominator), right = __umul64hi(b.numerator, a.denominator);
    if (left == right) left = a.numerator * b.denominator, right = b.numerator * a.denominator;
    return (left > right) - (left < right);
}
