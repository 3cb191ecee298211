// Lets g++ compile CUDA source unchanged. Everything that involves another thread calls into runtime.cpp.
#pragma once

extern "C" {
double ceil(double), exp(double), expm1(double), floor(double), log(double), log1p(double), sqrt(double);
float floorf(float), logf(float), sqrtf(float);
}

struct EmulatedIndex {
    unsigned x;
};

enum EmulatedWarpOperation { EMULATED_SYNC, EMULATED_SHUFFLE, EMULATED_BALLOT, EMULATED_MATCH };

extern "C" {
EmulatedIndex emulated_thread_index(), emulated_block_index(), emulated_block_size(), emulated_grid_size();
void emulated_barrier(const char* file, int line);
unsigned long long emulated_warp_operation(int operation, unsigned mask, unsigned long long value, int lane);
void emulated_atomic(const void* address, int size);
}

#define __global__
#define __host__
#define __noinline__
#define __device__
// The alignment leaves a gap after each variable, where an access out of bounds lands.
#define __shared__ static __attribute__((aligned(4096)))
#define __launch_bounds__(...)
#define threadIdx emulated_thread_index()
#define blockIdx emulated_block_index()
#define blockDim emulated_block_size()
#define gridDim emulated_grid_size()
#define __syncthreads() emulated_barrier(__FILE__, __LINE__)

inline void __syncwarp(unsigned mask = ~0u) { emulated_warp_operation(EMULATED_SYNC, mask, 0, 0); }
inline unsigned __ballot_sync(unsigned mask, int vote) { return emulated_warp_operation(EMULATED_BALLOT, mask, vote != 0, 0); }
inline unsigned __match_any_sync(unsigned mask, int value) { return emulated_warp_operation(EMULATED_MATCH, mask, value, 0); }
template <typename Integer>
inline Integer __shfl_sync(unsigned mask, Integer value, int lane) {
    static_assert(Integer(0.5) == 0, "only integers are shuffled");
    return Integer(emulated_warp_operation(EMULATED_SHUFFLE, mask, value, lane & 31));
}

// Fibers switch only inside the runtime, so a plain update is atomic.
template <typename Number, typename Update>
__attribute__((no_sanitize("thread"))) inline Number emulated_update(Number* address, Update update) {
    emulated_atomic(address, sizeof(Number));
    const Number old = *address;
    *address = update(old);
    return old;
}
template <typename Number> inline Number atomicAdd(Number* address, Number value) {
    return emulated_update(address, [=](Number old) { return old + value; });
}
template <typename Integer> inline Integer atomicMax(Integer* address, Integer value) {
    return emulated_update(address, [=](Integer old) { return old < value ? value : old; });
}
template <typename Integer> inline Integer atomicOr(Integer* address, Integer value) {
    return emulated_update(address, [=](Integer old) { return old | value; });
}
template <typename Integer> inline Integer atomicExch(Integer* address, Integer value) {
    return emulated_update(address, [=](Integer) { return value; });
}
inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
// The volatile keeps a product from being fused with a sum.
inline float __fmul_rn(float a, float b) {
    volatile float product = a * b;
    return product;
}
inline int __popcll(unsigned long long bits) { return __builtin_popcountll(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }
inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) { return (unsigned __int128)a * b >> 64; }
// Mixed signedness, whose meaning is easy to mistake, does not compile. As in CUDA, a NaN loses to any number.
template <typename Number> inline Number min(Number a, Number b) { return b < a || a != a ? b : a; }
template <typename Number> inline Number max(Number a, Number b) { return a < b || a != a ? b : a; }

// A kernel's parameters as NumPy type characters, with P for any pointer.
template <typename Type> constexpr char emulated_letter = '?';
template <typename Type> constexpr char emulated_letter<Type*> = 'P';
template <> constexpr char emulated_letter<int> = 'i';
template <> constexpr char emulated_letter<long long> = 'l';
template <> constexpr char emulated_letter<unsigned long long> = 'L';

template <typename... Parameters>
const char* emulated_signature(void (*)(Parameters...)) {
    static constexpr char letters[] = {emulated_letter<Parameters>..., 0};
    return letters;
}

template <typename... Parameters>
struct EmulatedCall {
    // Braces evaluate the arguments from left to right.
    EmulatedCall(void (*kernel)(Parameters...), Parameters... values) { kernel(values...); }
};

template <typename... Parameters>
__attribute__((no_sanitize("thread"))) void emulated_call(void (*kernel)(Parameters...), const long long* arguments) {
    EmulatedCall<Parameters...>{kernel, (Parameters)*arguments++...};
}

#define EMULATED_KERNEL(name, threads)                                                       \
    extern "C" void name##_call(const long long* arguments) { emulated_call(name, arguments); } \
    extern "C" const char* name##_signature() { return emulated_signature(name); }           \
    extern "C" int name##_most_threads() { return threads; }
