// A value of any real type, as its bits.
#pragma once
#include "layout.cuh"

#if VALUE_BITS == 8
typedef u8 Raw;
#elif VALUE_BITS == 16
typedef u16 Raw;
#elif VALUE_BITS == 32
typedef u32 Raw;
#else
typedef u64 Raw;
#endif

constexpr Raw SIGN = Raw(1) << (VALUE_BITS - 1);

enum Kind { UNSIGNED, SIGNED, FLOAT };
