// The overloads for 64-bit ARM with the dot-product extension. x86.h explains each.
#pragma once

#include <arm_neon.h>

#include "vectors.h"

namespace coquant {

COQUANT_INLINE Ints widen(const int8_t* from) {
  return (Ints)vmovl_s16(vget_low_s16(vmovl_s8(vcreate_s8(read<uint32_t>(from)))));
}
COQUANT_INLINE Ints widen(const uint8_t* from) {
  return (Ints)vmovl_u16(vget_low_u16(vmovl_u8(vcreate_u8(read<uint32_t>(from)))));
}
COQUANT_INLINE Floats load(const Half* from) { return (Floats)vcvt_f32_f16(read<float16x4_t>(from)); }

COQUANT_INLINE LaneBytes narrow(Ints v) { return __builtin_convertvector(v, LaneBytes); }

// As on x86, the second operand wins when either is NaN.
COQUANT_INLINE Floats larger(Floats a, Floats b) { return a > b ? a : b; }
COQUANT_INLINE Floats smaller(Floats a, Floats b) { return a < b ? a : b; }

COQUANT_INLINE Quad sum_each(Floats a, Floats b, Floats c, Floats d) {
  return vpaddq_f32(vpaddq_f32(a, b), vpaddq_f32(c, d));
}

COQUANT_INLINE Ints lookup(Ints table, Ints index) {
  return (Ints)vqtbl1q_u8((uint8x16_t)table, (uint8x16_t)index);
}

COQUANT_INLINE Ints unless_negative(uint8_t value, Ints signs) {
  return (Ints)vandq_u8(vdupq_n_u8(value), vcgezq_s8((int8x16_t)signs));
}

// The instruction takes signed bytes on both sides; the unsigned ones here are all below 128.
constexpr bool kWideSums = true, kSignedBytes = true;
using Sums = Ints;
COQUANT_INLINE Sums dot(Sums sums, Ints a, Ints b) { return vdotq_s32(sums, (int8x16_t)a, (int8x16_t)b); }
COQUANT_INLINE Ints finish(Sums sums) { return sums; }

COQUANT_INLINE void prefetch_stream(const uint8_t* position) { __builtin_prefetch(position + 4096); }

}  // namespace coquant
