// The far tail's tilted arrangements, as gpuks/_backends/tilting.py defines them.
//
// A column is first laid out in slots. A sample then draws its labels block by block, and reads them by rising value.
// Every product in float32 is __fmul_rn, which is never fused with a sum, so the draws are those of the other backends.
#include "counted_runs.cuh"
#include "draws.cuh"

// As in gpuks/_backends/tilting.py, where a block's threads are the LANES.
constexpr int THREADS = 64;
constexpr int WITHIN_RUN = -2, AT_RUN_END = -1, UNIFORM_BITS = 24, CENTRE_SHIFT = 30;
constexpr float CENTRE_UNIT = 1.0f / (1 << 30);
constexpr double LARGEST_POWER = 200;

// The block of the longest run is numbered after all others. `read` is the cut that follows the slot, or one of the above.
struct alignas(8) Slot {
    int block;
    short read, label;
};

// Each lane with a key takes the next place of that key's cursor, in the order of the lanes. The others pass -1.
__device__ inline int next_place(int* cursors, int key) {
    const u32 peers = __match_any_sync(FULL_WARP, key);
    const int earlier = __popc(peers & lanes_up_to_mine()) - 1, place = key < 0 ? -1 : cursors[key] + earlier;
    __syncwarp();
    if (key >= 0 && earlier == 0) cursors[key] = place + __popc(peers);
    __syncwarp();
    return place;
}

// Turns lengths into the places at which they start, and returns their sum.
__device__ inline int to_starts(int* lengths, int count) {
    int total = 0;
#pragma unroll 1
    for (int at = lane_index(); at - lane_index() < count; at += WARP_THREADS) {
        const int length = at < count ? lengths[at] : 0, through = total + int(running_sum(length));
        if (at < count) lengths[at] = through - length;
        total = __shfl_sync(FULL_WARP, through, WARP_THREADS - 1);
    }
    __syncwarp();
    return total;
}

// Counts each run's units, but only one in the last of the longest, which it returns.
__device__ inline int measure_runs(const int* runs, int n_units, int n_runs, int* lengths) {
    for (int run = lane_index(); run < n_runs; run += WARP_THREADS) lengths[run] = 0;
    __syncwarp();
    for (int unit = lane_index(); unit < n_units; unit += WARP_THREADS) atomicAdd(lengths + runs[unit], 1);
    __syncwarp();
    i64 most = 0;
    for (int run = lane_index(); run < n_runs; run += WARP_THREADS) most = max(most, i64(lengths[run]) << 32 | run);
    for (int distance = 1; distance < WARP_THREADS; distance *= 2) most = max(most, __shfl_sync(FULL_WARP, most, lane_index() ^ distance));
    __syncwarp();
    if (lane_index() == 0) lengths[int(most)] = 1;
    __syncwarp();
    return int(most);
}

// A warp has one column, whose slots and draws begin at its start. scratch: (warps of the grid, 2, units).
// cuts: (chosen, 2 + most cuts * (blocks + groups)), the fields of `Cuts`. It starts at zero, as do edges: (chosen, blocks + 1).
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(128, THREADS))
cut_columns(COUNTED_COLUMNS, const u16* __restrict__ labels, int n_groups, const int* __restrict__ shuffled, int most_cuts,
            int* scratch, const i64* __restrict__ starts, Slot* all_slots, int* __restrict__ draws, int* all_edges,
            int* __restrict__ cut_slots, int* cuts) {
    int *runs = scratch + 2 * warp_in_grid() * n_units, *cursors = runs + n_units;
    for (i64 task = warp_in_grid(); task < n_chosen; task += warps_in_grid()) {
        const int n_runs = number_runs(columns[chosen[task]], entries, rows, unit_of_row, n_units, runs), n_cuts = min(most_cuts, n_runs - 1);
        int *out = cuts + task * (2 + i64(most_cuts) * (n_blocks + n_groups)), *edges = all_edges + task * (n_blocks + 1);
        auto last_run = [&](int cut) { return share_of(cut + 1, n_runs, n_cuts + 1) - 1; };
        count_below(runs, blocks, n_units, n_blocks, n_cuts, last_run, out + 2);
        count_below(runs, labels, n_units, n_groups, n_cuts, last_run, out + 2 + i64(most_cuts) * n_blocks);
        const int longest = measure_runs(runs, n_units, n_runs, cursors), n_slots = to_starts(cursors, n_runs);
        Slot* slots = all_slots + starts[task];
        if (lane_index() == 0) out[0] = n_runs, out[1] = n_slots, slots[cursors[longest]++] = {n_blocks, WITHIN_RUN, 0};
#pragma unroll 1
        for (int at = lane_index(); at - lane_index() < n_units; at += WARP_THREADS) {
            const int unit = shuffled[min(at, n_units - 1)], slot = next_place(cursors, at < n_units && runs[unit] != longest ? runs[unit] : -1);
            if (slot >= 0) slots[slot] = {blocks[unit], WITHIN_RUN, short(labels[unit])}, atomicAdd(edges + blocks[unit], 1);
        }
        __syncwarp();  // each cursor is now at the end of its run
        for (int run = lane_index(); run < n_runs; run += WARP_THREADS) slots[cursors[run] - 1].read = AT_RUN_END;
        __syncwarp();
        if (lane_index() < n_cuts) slots[cut_slots[task * most_cuts + lane_index()] = cursors[last_run(lane_index())] - 1].read = lane_index();
        to_starts(edges, n_blocks + 1);
        for (int block = lane_index(); block < n_blocks; block += WARP_THREADS) cursors[block] = edges[block];
        __syncwarp();
#pragma unroll 1
        for (int slot = lane_index(); slot - lane_index() < n_slots; slot += WARP_THREADS) {
            const int draw = next_place(cursors, slot < n_slots && slots[slot].block < n_blocks ? slots[slot].block : -1);
            if (draw >= 0) draws[starts[task] + draw] = slot;
        }
    }
}

// A thread's own numbers in scratch space, beside those of the other threads of its block.
template <typename Number>
struct Spread {
    Number* first;

    __device__ Number& operator[](i64 at) const { return first[at * THREADS]; }
};

// Hands out a block's scratch space.
struct Room {
    u8* next;

    template <typename Number>
    __device__ Spread<Number> take(i64 count) {
        Number* first = reinterpret_cast<Number*>(next) + threadIdx.x;
        next += count * THREADS * sizeof(Number);
        return {first};
    }
};

// Two groups that each have a curve keep their numbers in registers.
template <bool IS_PAIR, typename Number>
struct Line : Spread<Number> {
    __device__ Line(Room& room, int count) : Spread<Number>(room.take<Number>(count)) {}
};

template <typename Number>
struct Line<true, Number> {
    Number held[3];

    __device__ Line(Room&, int) {}
    __device__ Number& operator[](int at) { return held[at]; }
};

// The sample's own component's share of its affinities. scores: (cuts, groups); slopes and factors: (lines,).
__device__ inline double guess(Spread<float> scores, int n_groups, int n_cuts, const double* slopes, const double* factors,
                               int n_lines, const int* component, bool is_one_sided) {
    double total = 0, own = factors[component[0]];
#pragma unroll 1
    for (int line = 0; line < n_lines; ++line) {
        if (factors[line] == 0) continue;
        double powers = 0, inverses = 0;
#pragma unroll 1
        for (int group = 1, first = line % n_cuts * n_groups; group < n_groups; ++group) {
            const double lead = double(scores[first + group]) - double(scores[first]);
            const double power = exp(min(max(slopes[line] * lead, -LARGEST_POWER), LARGEST_POWER)), inverse = 1 / power;
            powers += power, inverses += inverse;
            if (line == component[0]) own *= group == component[THREADS] ? power : group == component[2 * THREADS] ? inverse : 1;
        }
        total += factors[line] * (is_one_sided ? inverses : (1 + powers) * (1 + inverses) - n_groups);
    }
    return own / total;
}

// As on the host.
struct Curves {
    int n_blocks, n_groups, n_curves, n_sets;
    const int *urns, *firsts, *ends, *edges;
    const float* scales;
    const i64* centres;
    bool is_one_sided;
};

// One sample of a column at a time: `start`, `draw` and then `read`.
template <bool IS_PAIR>
struct Sample {
    const Curves curves;
    Line<IS_PAIR, i64> centre, longest_centre;
    Line<IS_PAIR, float> odds, balls, left_over, weights, counts, ranges;  // counts[g]: of the groups before g
    const Spread<float> scores;
    const Spread<u8> labels;

    __device__ int n_groups() const { return IS_PAIR ? 2 : curves.n_groups; }
    __device__ int n_curves() const { return IS_PAIR ? 2 : curves.n_curves; }
    __device__ int n_sets() const { return IS_PAIR ? 1 : curves.n_sets; }
    __device__ int first_of(int curve) const { return IS_PAIR ? curve : curves.firsts[curve]; }
    __device__ int end_of(int curve) const { return IS_PAIR ? curve + 1 : curves.ends[curve]; }
    __device__ int edge_of(int set) const { return IS_PAIR ? 2 * set : curves.edges[set]; }

    // `_room_bytes` of gpuks/_backends/cuda/tilted_samples.py adds these up. The labels take the rest.
    __device__ Sample(const Curves& all, int n_cuts, Room room)
        : curves(all), centre(room, n_curves()), longest_centre(room, n_curves()), odds(room, n_groups()), balls(room, n_groups()),
          left_over(room, n_groups()), weights(room, n_groups()), counts(room, n_groups() + 1), ranges(room, n_sets()),
          scores(room.take<float>(n_cuts * n_groups())), labels(room.take<u8>(0)) {}

    __device__ void start(const float* own_odds) {
        for (int group = 0; group < n_groups(); ++group) odds[group] = own_odds[group * THREADS], left_over[group] = counts[group + 1] = 0;
        for (int curve = 0; curve < n_curves(); ++curve) centre[curve] = longest_centre[curve] = 0;
        for (int set = 0; set < n_sets(); ++set) ranges[set] = 0;
        counts[0] = 0;
    }

    // Takes a ball, unless a label is given, and returns its chance over that without a tilt.
    __device__ float draw_row(int slot, bool is_below, int n_below, int n_left, u32 bits, const Slot* observed) {
        const float share = __fmul_rn(n_below, 1.0f / max(n_left - 1, 1));
        float total = 0, through = 0, chosen = 0;
        for (int group = 0; group < n_groups(); ++group) {
            weights[group] = (is_below ? odds[group] : 1.0f) / (__fmul_rn(odds[group] - 1, share) + 1);
            total += __fmul_rn(weights[group], balls[group]);
        }
        const float ball = __fmul_rn(__fmul_rn(bits % (1 << UNIFORM_BITS), 1.0f / (1 << UNIFORM_BITS)), total);
        int label = 0;
        for (int group = 0; group < n_groups() - 1; ++group) label += (through += __fmul_rn(weights[group], balls[group])) <= ball;
        labels[slot] = label = observed ? observed[slot].label : label;
        // To index by the label would take a pair's numbers out of registers.
        for (int group = 0; group < n_groups(); ++group) chosen += __fmul_rn(group == label, weights[group]), balls[group] -= group == label;
        return __fmul_rn(chosen, n_left) / total;
    }

    // Returns the ratio. below: each block's rows below the cut.
    __device__ float draw(const int* draws, const int* edges, const int* below, int last_below, u64 stream, const Slot* observed) {
        float ratio = 1;
        u64 word = 0;
#pragma unroll 1
        for (i64 block = 0; block < curves.n_blocks; ++block) {
            const int* urn = curves.urns + block * n_groups();
            int n_left = 0, n_below = below[block];
            for (int group = 0; group < n_groups(); ++group) balls[group] = urn[group], n_left += urn[group];
#pragma unroll 1
            for (int at = edges[block]; at < edges[block + 1]; ++at, --n_left) {
                const bool is_below = draws[at] <= last_below;
                word = at % 2 ? word >> 32 : split_mix(stream, at / 2), n_below -= is_below;
                ratio = __fmul_rn(ratio, draw_row(draws[at], is_below, n_below, n_left, word, observed));
            }
            for (int group = 0; group < n_groups(); ++group) left_over[group] += balls[group];
            for (int curve = 0; curve < n_curves(); ++curve) longest_centre[curve] += n_left * curves.centres[block * n_curves() + curve];
        }
        return ratio;
    }

    __device__ float height(int curve) {
        const float lowered = __fmul_rn(int(centre[curve] >> CENTRE_SHIFT), CENTRE_UNIT);
        return __fmul_rn(counts[end_of(curve)] - counts[first_of(curve)], curves.scales[curve]) - lowered;
    }

    // Returns the statistic, and notes the groups' scores at each cut.
    __device__ float read(const Slot* slots, int n_slots) {
#pragma unroll 1
        for (int at = 0; at < n_slots; ++at) {
            const Slot slot = slots[at];
            const bool is_longest = slot.block == curves.n_blocks;
            const int label = is_longest ? 0 : labels[at];
            float gained = 0;
            for (int group = 0; group < n_groups(); ++group) counts[group + 1] += gained = is_longest ? gained + left_over[group] : label <= group;
            for (int curve = 0; curve < n_curves(); ++curve) centre[curve] += is_longest ? longest_centre[curve] : curves.centres[i64(slot.block) * n_curves() + curve];
            if (slot.read == WITHIN_RUN) continue;
            for (int set = 0; set < n_sets(); ++set) {
                float top = height(edge_of(set)), bottom = top;
                for (int curve = edge_of(set) + 1; curve < edge_of(set + 1); ++curve)
                    top = curves.is_one_sided ? top : max(top, height(curve)), bottom = min(bottom, height(curve));
                ranges[set] = max(ranges[set], top - bottom);
            }
            if (slot.read == AT_RUN_END) continue;
            for (int curve = 0; curve < n_curves(); ++curve)
                for (int score = slot.read * n_groups() + first_of(curve); score < slot.read * n_groups() + end_of(curve); ++score)
                    scores[score] = height(curve) + (curve < edge_of(1) ? 0 : scores[score]);
        }
        float statistic = 0;
        for (int set = 0; set < n_sets(); ++set) statistic += ranges[set];
        return statistic;
    }
};

// A block has one vector, and a thread one sample. The cut columns come first, and then the fields of the host's `Curves`,
// `Affinities`, `Tilts` and `TiltedSamples`.
extern "C" __global__ void __launch_bounds__(THREADS, blocks_at(255, THREADS))
tilted_samples(const i64* __restrict__ starts, const Slot* __restrict__ slots, const int* __restrict__ draws,
               const int* __restrict__ edges, const int* __restrict__ cut_slots, const int* __restrict__ cuts, int most_cuts,
               int n_blocks, int n_groups, int n_curves, int n_sets, const int* __restrict__ urns, const int* __restrict__ firsts,
               const int* __restrict__ ends, const int* __restrict__ set_edges, const float* __restrict__ scales,
               const i64* __restrict__ centres, int is_one_sided, const double* __restrict__ slopes,
               const double* __restrict__ factors, int n_levels, int n_cuts, const int* __restrict__ columns,
               const int* __restrict__ mixtures, const double* __restrict__ least, const int* __restrict__ given,
               const u64* __restrict__ streams, const int* __restrict__ components, const float* __restrict__ odds,
               int first_vector, int end_vector, u8* scratch, i64 block_bytes, float* __restrict__ statistics,
               float* __restrict__ ratios, double* __restrict__ guesses) {
    const Curves curves = {n_blocks, n_groups, n_curves, n_sets, urns, firsts, ends, set_edges, scales, centres, is_one_sided != 0};
    auto draw_all = [&](auto sample) {
        for (i64 vector = first_vector + blockIdx.x; vector < end_vector; vector += gridDim.x) {
            const i64 column = columns[vector], at = vector * THREADS + threadIdx.x, lines = i64(mixtures[vector]) * n_levels * n_cuts;
            const int *own = cuts + column * (2 + i64(most_cuts) * (n_blocks + n_groups)), *component = components + 3 * vector * THREADS + threadIdx.x;
            const i64 cut = component[0] % n_cuts;
            sample.start(odds + vector * n_groups * THREADS + threadIdx.x);
            ratios[at] = sample.draw(draws + starts[column], edges + column * (n_blocks + 1), own + 2 + cut * n_blocks,
                                     cut_slots[column * most_cuts + cut], streams[at], given[at] < 0 ? nullptr : slots + starts[given[at]]);
            const float statistic = statistics[at] = sample.read(slots + starts[column], own[1]);
            guesses[at] = statistic < least[vector] ? 0 : guess(sample.scores, n_groups, n_cuts, slopes + lines, factors + lines, n_levels * n_cuts, component, is_one_sided);
        }
    };
    const Room room = {scratch + blockIdx.x * block_bytes};
    if (n_groups == 2 && n_curves == 2 && n_sets == 1) draw_all(Sample<true>(curves, n_cuts, room));
    else draw_all(Sample<false>(curves, n_cuts, room));
}
