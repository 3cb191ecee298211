// A stable merge sort of one tile in shared memory, or of several equal segments of it.
//
// Each thread sorts its own items in registers. Then pairs of runs merge, with every thread finding its
// share of the output by a search along the merge path.
#pragma once
#include "layout.cuh"

// Odd, so that threads whose items are consecutive hit different banks.
constexpr int ITEMS_PER_THREAD = 9;
constexpr int TILE_ITEMS = BLOCK_THREADS * ITEMS_PER_THREAD;

// How many of the first `outputs` merged items come from `left`. Equal keys take `left` first.
__device__ inline int merge_path(const Key* left, int n_left, const Key* right, int n_right, int outputs) {
    int low = max(outputs - n_right, 0), high = min(outputs, n_left);
    while (low < high) {
        const int middle = (low + high) / 2;
        if (left[middle] <= right[outputs - 1 - middle]) low = middle + 1;
        else high = middle;
    }
    return low;
}

// One thread's items of the merge of keys[begin, middle) and keys[middle, end), from output `first` on.
// `sources` says where each came from. Outputs past the end of the merge are meaningless but in range.
__device__ inline void merge_items(const Key* keys, int begin, int middle, int end, int first,
                                   Key (&items)[ITEMS_PER_THREAD], int (&sources)[ITEMS_PER_THREAD]) {
    const int from_left = merge_path(keys + begin, middle - begin, keys + middle, end - middle, first);
    int left = begin + from_left, right = middle + first - from_left;
    Key left_key = keys[min(left, end - 1)], right_key = keys[min(right, end - 1)];
#pragma unroll
    for (int i = 0; i < ITEMS_PER_THREAD; ++i) {
        const bool take_right = right < end && (left >= middle || right_key < left_key);
        items[i] = take_right ? right_key : left_key;
        sources[i] = min(take_right ? right++ : left++, end - 1);
        const Key next = keys[min(sources[i] + 1, end - 1)];
        if (take_right) right_key = next;
        else left_key = next;
    }
}

// Sorts each segment of `team * ITEMS_PER_THREAD` keys; `team` is a power of two. `origins` receives each
// key's former place in its segment. The sort is stable, so padding of LAST_KEY stays behind real keys.
// Every thread of the block calls it. It begins and ends with a barrier.
__device__ inline void block_sort(Key* keys, u16* origins, int team) {
    const int mine = threadIdx.x * ITEMS_PER_THREAD;
    Key items[ITEMS_PER_THREAD];
    int places[ITEMS_PER_THREAD];
    __syncthreads();
#pragma unroll
    for (int i = 0; i < ITEMS_PER_THREAD; ++i) {
        items[i] = keys[mine + i];
        places[i] = (threadIdx.x & (team - 1)) * ITEMS_PER_THREAD + i;
    }
#pragma unroll
    for (int round = 0; round < ITEMS_PER_THREAD; ++round) {
#pragma unroll
        for (int i = round % 2; i + 1 < ITEMS_PER_THREAD; i += 2) {
            if (items[i + 1] < items[i]) {
                const Key item = items[i];
                const int place = places[i];
                items[i] = items[i + 1], places[i] = places[i + 1];
                items[i + 1] = item, places[i + 1] = place;
            }
        }
    }
    for (int merging = 2;; merging *= 2) {
#pragma unroll
        for (int i = 0; i < ITEMS_PER_THREAD; ++i) keys[mine + i] = items[i], origins[mine + i] = places[i];
        __syncthreads();  // the runs are complete
        if (merging > team) return;
        const int begin = (threadIdx.x & ~(merging - 1)) * ITEMS_PER_THREAD, run = merging / 2 * ITEMS_PER_THREAD;
        merge_items(keys, begin, begin + run, begin + 2 * run, mine - begin, items, places);
#pragma unroll
        for (int i = 0; i < ITEMS_PER_THREAD; ++i) places[i] = origins[places[i]];
        __syncthreads();  // the runs have been read
    }
}
