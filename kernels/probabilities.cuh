// What the tails share. They need float64: p-values are held to nine digits, through thousands of steps.
#pragma once
#include "band.cuh"

__device__ inline double infinity() { return __longlong_as_double(0x7ffll << 52); }

__device__ inline double log_add(double a, double b) {
    const double larger = max(a, b), smaller = min(a, b);
    return smaller > -infinity() ? larger + log1p(exp(smaller - larger)) : larger;
}

// The probability of k + 1 rows of the n1 among the first t of n, over that of k.
__device__ inline double hypergeometric_ratio(int t, int k, int n1, int n) {
    return double(i64(t - k) * (n1 - k)) / double(i64(k + 1) * (n - t - n1 + k + 1));
}
