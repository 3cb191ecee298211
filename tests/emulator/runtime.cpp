// Runs a kernel with one fiber for each CUDA thread, switching at barriers and warp operations.
//
// Kernels are compiled with -fsanitize=thread only for its hooks, which are defined here: every load and
// store must lie inside an allocation or a shared variable, be aligned, and not race in shared memory.
// Each warp runs as far ahead as it can, in an order set by the seed.
#undef _FORTIFY_SOURCE  // its longjmp refuses to change stacks
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

namespace {

constexpr int MOST_THREADS = 1024, WARP = 32, NOBODY = -1, SEVERAL = -2;
constexpr size_t STACK_BYTES = 32 << 10;
enum Operation { SYNC, SHUFFLE, BALLOT, MATCH };
enum State { READY, AT_WARP_OPERATION, AT_BARRIER, DONE };

struct Fiber {
    jmp_buf context;
    State state;
    const char* file;
    int line, operation, lane;
    unsigned mask;
    uint64_t value, result;
};

// When an access happened, and by whom. Only barriers and __syncwarp order accesses to shared memory.
struct Access {
    uint64_t barrier = 0, warp_sync = 0;
    int warp = NOBODY, thread = NOBODY;
};

struct Region {
    uintptr_t begin, end;
    bool shared;
    std::vector<Access> writes, reads;  // one for each byte of a shared variable
};

alignas(64) char stacks[MOST_THREADS][STACK_BYTES];
Fiber fibers[MOST_THREADS];
int n_started, current, block, n_threads, n_blocks;
jmp_buf scheduler;
void (*kernel)(const long long*);
const long long* arguments;
std::vector<Region> regions;
Region* last_region;
uint64_t barriers = 1, warp_syncs[MOST_THREADS / WARP];
char failure[300];

void yield(State state) {
    fibers[current].state = state;
    if (!_setjmp(fibers[current].context)) _longjmp(scheduler, 1);
}

void fiber_main() {
    for (;;) {
        yield(DONE);
        kernel(arguments);
    }
}

void resume(int thread) {
    current = thread;
    if (!_setjmp(scheduler)) _longjmp(fibers[thread].context, 1);
}

__attribute__((noinline)) void start_fiber(int thread) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, STACK_BYTES};
    makecontext(&context, fiber_main, 0);
    current = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

bool fail(const char* what) {
    snprintf(failure, sizeof failure, "%s (block %d, thread %d)", what, block, current);
    n_started = 0;  // the fibers are abandoned midway
    return false;
}

[[noreturn]] void fail_in_fiber(const char* what) {
    fail(what);
    _longjmp(scheduler, 1);
}

bool races_with(const Access& earlier) {
    if (earlier.barrier != barriers) return false;
    return earlier.warp != current / WARP || (earlier.thread != current && earlier.warp_sync == warp_syncs[current / WARP]);
}

Region* find_region(uintptr_t address, size_t size) {
    if (last_region && address >= last_region->begin && address + size <= last_region->end) return last_region;
    auto after = std::upper_bound(regions.begin(), regions.end(), address,
                                  [](uintptr_t at, const Region& region) { return at < region.begin; });
    if (after == regions.begin() || address + size > after[-1].end) fail_in_fiber("out-of-bounds access");
    return last_region = &after[-1];
}

void check(const void* pointer, size_t size, size_t alignment, bool writes) {
    const uintptr_t address = uintptr_t(pointer);
    if (address - uintptr_t(stacks[current]) < STACK_BYTES) return;
    Region* region = find_region(address, size);
    if (address % alignment) fail_in_fiber("misaligned access");
    if (!region->shared) return;
    const Access now = {barriers, warp_syncs[current / WARP], current / WARP, current};
    // Nothing in shared memory is narrower than two bytes.
    for (size_t at = address - region->begin, end = at + size; at < end; at += 2) {
        Access &written = region->writes[at / 2], &read = region->reads[at / 2];
        if (races_with(written) || (writes && races_with(read))) fail_in_fiber("shared-memory race");
        if (writes) written = now;
        else if (!races_with(read)) read = now;
        else read = {barriers, now.warp_sync, read.warp == now.warp ? now.warp : SEVERAL, SEVERAL};
    }
}

// Completes the operation that lane `first` waits at, if all the lanes of its mask are there.
bool complete_operation(Fiber* lanes, int warp, int first) {
    const unsigned mask = lanes[first].mask;
    const int operation = lanes[first].operation;
    unsigned votes = 0;
    for (int lane = 0; lane < WARP; ++lane) {
        const Fiber& other = lanes[lane];
        if (!(mask >> lane & 1)) continue;
        if (other.state != AT_WARP_OPERATION || other.mask != mask || other.operation != operation) return false;
        if (operation == SHUFFLE && !(mask >> other.lane & 1)) return false;
        votes |= unsigned(other.value != 0) << lane;
    }
    for (int lane = 0; lane < WARP; ++lane) {
        Fiber& own = lanes[lane];
        if (!(mask >> lane & 1)) continue;
        own.result = operation == SHUFFLE ? lanes[own.lane].value : operation == BALLOT ? votes : 0;
        for (int other = 0; operation == MATCH && other < WARP; ++other)
            own.result |= uint64_t((mask >> other & 1) && lanes[other].value == own.value) << other;
        own.state = READY;
    }
    warp_syncs[warp] += operation == SYNC;
    return mask >> first & 1;
}

bool run_warp(int warp, std::mt19937& random) {
    Fiber* lanes = fibers + warp * WARP;
    for (bool waiting = true; waiting;) {
        // An odd stride visits every lane.
        const unsigned draw = random(), stride = draw >> 8 | 1;
        for (unsigned i = 0; i < WARP; ++i) {
            const int lane = (draw + i * stride) % WARP;
            if (lanes[lane].state == READY) resume(warp * WARP + lane);
            if (*failure) return false;
        }
        bool completed = waiting = false;
        for (int lane = 0; lane < WARP; ++lane)
            if (lanes[lane].state == AT_WARP_OPERATION) waiting = true, completed |= complete_operation(lanes, warp, lane);
        if (waiting && !completed) return fail("divergent warp operation");
    }
    return true;
}

bool run_block(std::mt19937& random) {
    for (Region& region : regions)
        if (region.shared) memset(reinterpret_cast<void*>(region.begin), 0xA5, region.end - region.begin);
    std::vector<int> warps(n_threads / WARP);
    std::iota(warps.begin(), warps.end(), 0);
    do {
        ++barriers;
        for (int thread = 0; thread < n_threads; ++thread) fibers[thread].state = READY;
        std::shuffle(warps.begin(), warps.end(), random);
        for (int warp : warps)
            if (!run_warp(warp, random)) return false;
        for (current = 0; current < n_threads; ++current) {
            const Fiber &own = fibers[current], &first = fibers[0];
            if (own.state != first.state || (own.state == AT_BARRIER && (own.line != first.line || own.file != first.file)))
                return fail("divergent barrier");
        }
    } while (fibers[0].state != DONE);
    return true;
}

}  // namespace

extern "C" {

// `bounds` holds (begin, end, is shared) for each region, by rising address. Returns a message, or "".
const char* emulated_launch(void (*call)(const long long*), const long long* values, int blocks, int threads,
                            const uintptr_t* bounds, int n_regions, unsigned seed) {
    kernel = call, arguments = values, n_blocks = blocks, n_threads = threads, last_region = nullptr, *failure = 0;
    regions.clear();
    for (const uintptr_t* own = bounds; own < bounds + 3 * n_regions; own += 3) {
        const std::vector<Access> shadow(own[2] ? (own[1] - own[0] + 1) / 2 : 0);
        regions.push_back({own[0], own[1], own[2] != 0, shadow, shadow});
    }
    while (n_started < threads) start_fiber(n_started++);
    std::mt19937 random(seed);
    std::vector<int> order(blocks);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    for (int next : order) {
        block = next;
        if (!run_block(random)) break;
    }
    return failure;
}

struct Index {
    unsigned x;
};
Index emulated_thread_index() { return {unsigned(current)}; }
Index emulated_block_index() { return {unsigned(block)}; }
Index emulated_block_size() { return {unsigned(n_threads)}; }
Index emulated_grid_size() { return {unsigned(n_blocks)}; }

void emulated_barrier(const char* file, int line) {
    fibers[current].file = file, fibers[current].line = line;
    yield(AT_BARRIER);
}

uint64_t emulated_warp_operation(int operation, unsigned mask, uint64_t value, int lane) {
    Fiber& own = fibers[current];
    own.operation = operation, own.mask = mask, own.value = value, own.lane = lane;
    yield(AT_WARP_OPERATION);
    return own.result;
}

// Atomics do not race with each other, so one is checked as a read.
void emulated_atomic(const void* address, int size) { check(address, size, size, false); }

#define HOOKS(size)                                                        \
    void __tsan_read##size(void* at) { check(at, size, size, false); }     \
    void __tsan_write##size(void* at) { check(at, size, size, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
void __tsan_read_range(void* at, size_t size) { check(at, size, 1, false); }
void __tsan_write_range(void* at, size_t size) { check(at, size, 1, true); }
void __tsan_init() {}
}
