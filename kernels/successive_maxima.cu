// Where each replicate's running maximum rises along a list of columns. A thread has one replicate.
//
// It runs twice: to count the rises, and then to write them. Only they leave the device.
#include "layout.cuh"

constexpr int THREADS = 64;

// statistics: (columns, width), of which the first n_replicates count.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(64, THREADS))
successive_maxima(const double* __restrict__ statistics, int width, int n_replicates, const int* __restrict__ order,
                  int n_ordered, int* __restrict__ counts, const i64* __restrict__ offsets,
                  int* __restrict__ rise_columns, double* __restrict__ rise_values) {
    for (i64 b = thread_in_grid(); b < n_replicates; b += threads_in_grid()) {
        double running = -1;
        int count = 0;
        for (int place = 0; place < n_ordered; ++place) {
            const double value = statistics[i64(order[place]) * width + b];
            if (value <= running) continue;
            if (offsets) rise_columns[offsets[b] + count] = order[place], rise_values[offsets[b] + count] = value;
            running = value, ++count;
        }
        counts[b] = count;
    }
}
