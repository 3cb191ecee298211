// The generator of gpuks/_backends/resampling.py.
#pragma once
#include "layout.cuh"

__device__ inline u64 split_mix(u64 state, u64 counter) {
    u64 z = state + (counter + 1) * 0x9E3779B97F4A7C15ull;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ z >> 27) * 0x94D049BB133111EBull;
    return z ^ z >> 31;
}

__device__ inline int draw(u64 stream, int counter, int bound) {
    return int((split_mix(stream, counter) >> 27) * u64(bound) >> 37);
}

constexpr int URN_GROUPS = 16;

// One of the balls that are left in an urn, from half a word.
__device__ inline int draw_ball(u64 stream, u32 left) {
    return int(u64(u32(split_mix(stream, left / 2) >> 32 * (left % 2))) * left >> 32);
}
