// Everything that depends on the instruction set. The kernels are written once against these
// few overloads and the compiler's vector types.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#if defined(COQUANT_SIMDE)  // portable intrinsics, to test an instruction set that the CPU lacks
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <immintrin.h>
#include <simde/x86/avx512.h>
#else
#include <immintrin.h>
#endif

#define COQUANT_INLINE inline __attribute__((always_inline))
#define COQUANT_UNROLL _Pragma("GCC unroll 16")

namespace coquant {

#if defined(COQUANT_AVX512)
constexpr int kLanes = 16, kRegisters = 32;
#else
constexpr int kLanes = 8, kRegisters = 16;
#endif

typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef int16_t Shorts __attribute__((vector_size(4 * kLanes)));
typedef float Quad __attribute__((vector_size(16)));

struct Half {
  uint16_t bits;
};

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

template <class V>
COQUANT_INLINE V read(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class V>
COQUANT_INLINE void write(void* to, V value) {
  std::memcpy(to, &value, sizeof value);
}

COQUANT_INLINE Floats splat(float value) { return value - Floats{}; }
COQUANT_INLINE Floats to_floats(Ints value) { return __builtin_convertvector(value, Floats); }

#if defined(COQUANT_AVX512)
#define COQUANT_X86(name) _mm512_##name
using Register = __m512i;
#else
#define COQUANT_X86(name) _mm256_##name
using Register = __m256i;
#endif

// Widening loads of kLanes values.
#if defined(COQUANT_SIMDE)  // SIMDe lacks these at 512 bits
template <class Byte>
COQUANT_INLINE Ints widen(const Byte* from) {
  Ints wide{};
  for (int i = 0; i < kLanes; ++i) wide[i] = from[i];
  return wide;
}
COQUANT_INLINE Floats load(const Half* from) {
  Floats wide{};
  for (int i = 0; i < kLanes; ++i) wide[i] = _cvtsh_ss(from[i].bits);
  return wide;
}
#else
COQUANT_INLINE __m128i read_lane_bytes(const void* from) {
  return kLanes == 16 ? read<__m128i>(from) : _mm_cvtsi64_si128(read<int64_t>(from));
}
COQUANT_INLINE Ints widen(const int8_t* from) {
  return (Ints)COQUANT_X86(cvtepi8_epi32)(read_lane_bytes(from));
}
COQUANT_INLINE Ints widen(const uint8_t* from) {
  return (Ints)COQUANT_X86(cvtepu8_epi32)(read_lane_bytes(from));
}
COQUANT_INLINE Floats load(const Half* from) {
  typedef long long Halves __attribute__((vector_size(2 * kLanes)));
  return (Floats)COQUANT_X86(cvtph_ps)(read<Halves>(from));
}
#endif
COQUANT_INLINE Floats load(const float* from) { return read<Floats>(from); }
COQUANT_INLINE Floats load(const int8_t* from) { return to_floats(widen(from)); }

// The first `count` values, then zeros. Never reads past them.
template <class T>
COQUANT_INLINE Floats load(const T* from, int64_t count) {
  if (count >= kLanes) return load(from);
  T padded[kLanes] = {};
  std::memcpy(padded, from, count * sizeof(T));
  return load(padded);
}

COQUANT_INLINE void store(float* to, Floats value, int64_t count) {
  if (count >= kLanes) return write(to, value);
  std::memcpy(to, &value, count * sizeof(float));
}

// Lane i takes the value of lane i ^ Stride.
template <int Stride>
COQUANT_INLINE Floats partner(Floats v) {
#define COQUANT_FOUR(i) (i) ^ Stride, (i + 1) ^ Stride, (i + 2) ^ Stride, (i + 3) ^ Stride
#if defined(COQUANT_AVX512)
  return __builtin_shufflevector(v, v, COQUANT_FOUR(0), COQUANT_FOUR(4), COQUANT_FOUR(8),
                                 COQUANT_FOUR(12));
#else
  return __builtin_shufflevector(v, v, COQUANT_FOUR(0), COQUANT_FOUR(4));
#endif
}

COQUANT_INLINE Ints lane_numbers() {
  static constexpr int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return read<Ints>(numbers);
}

COQUANT_INLINE Floats larger(Floats a, Floats b) { return (Floats)COQUANT_X86(max_ps)(a, b); }
COQUANT_INLINE Floats smaller(Floats a, Floats b) { return (Floats)COQUANT_X86(min_ps)(a, b); }
COQUANT_INLINE Floats plus(Floats a, Floats b) { return a + b; }

template <Floats (*Join)(Floats, Floats), int Stride = kLanes / 2>
COQUANT_INLINE float reduce(Floats v) {
  if constexpr (Stride == 0) return v[0];
  else return reduce<Join, Stride / 2>(Join(v, partner<Stride>(v)));
}

// The sums of four vectors' lanes, at a third of the cost of four reductions.
COQUANT_INLINE Quad sum_each(Floats a, Floats b, Floats c, Floats d) {
  const auto interleave = [](Floats x, Floats y) {
    return (Floats)COQUANT_X86(unpacklo_ps)(x, y) + (Floats)COQUANT_X86(unpackhi_ps)(x, y);
  };
  const Floats sums = interleave(interleave(a, c), interleave(b, d));
#if defined(COQUANT_AVX512)
  const auto half = __builtin_shufflevector(sums, sums, 0, 1, 2, 3, 4, 5, 6, 7) +
                    __builtin_shufflevector(sums, sums, 8, 9, 10, 11, 12, 13, 14, 15);
#else
  const auto half = sums;
#endif
  return __builtin_shufflevector(half, half, 0, 1, 2, 3) +
         __builtin_shufflevector(half, half, 4, 5, 6, 7);
}

// e^x for x below 88, to a few units in the last place; zero below -87.
COQUANT_INLINE Floats exp(Floats x) {
  const Floats shifted = larger(splat(-87.f), x) * 1.44269504f + 12582912.f;  // rounds
  const Floats n = shifted - 12582912.f;
  const Floats r = x - n * 0.693359375f + n * 2.12194440e-4f;
  Floats series = splat(1.f / 720);
  for (float term : {1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + term;
  const Floats power = (Floats)((((Ints)shifted & 511) + 127) << 23);
  return x < -87.f ? Floats{} : series * power;
}

// Each byte of `index`, below 16, picks a byte of the 16-byte table.
COQUANT_INLINE Ints lookup(Ints table, Ints index) {
  return (Ints)COQUANT_X86(shuffle_epi8)((Register)table, (Register)index);
}

// Integer dot products: each 32-bit lane gains four unsigned bytes times four signed bytes.
#if defined(COQUANT_VNNI)
constexpr bool kWideSums = true;
using Sums = Ints;
COQUANT_INLINE Sums dot(Sums sums, Ints unsigned_bytes, Ints signed_bytes) {
#if defined(COQUANT_SIMDE)
  return (Sums)COQUANT_X86(dpbusd_epi32)((Register)sums, (Register)unsigned_bytes,
                                         (Register)signed_bytes);
#else  // through the intrinsic, GCC 12 copies every accumulator in and out of each step
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(unsigned_bytes), "v"(signed_bytes));
  return sums;
#endif
}
COQUANT_INLINE Ints finish(Sums sums) { return sums; }
#else
// AVX2 sums pairs in 16 bits, so the caller must `finish` before they can overflow.
constexpr bool kWideSums = false;
using Sums = Shorts;
COQUANT_INLINE Sums dot(Sums sums, Ints unsigned_bytes, Ints signed_bytes) {
  sums += (Shorts)_mm256_maddubs_epi16((Register)unsigned_bytes, (Register)signed_bytes);
  asm("" : "+x"(sums));  // keeps the additions in order, and so the sums in registers
  return sums;
}
COQUANT_INLINE Ints finish(Sums sums) {
  return (Ints)_mm256_madd_epi16((Register)sums, _mm256_set1_epi16(1));
}
// Full bytes on both sides would saturate a pair, so one operand takes both signs.
COQUANT_INLINE Ints signed_dot(Ints a, Ints b) {
  return finish((Shorts)_mm256_maddubs_epi16(_mm256_abs_epi8((Register)a),
                                             _mm256_sign_epi8((Register)b, (Register)a)));
}
#endif

}  // namespace coquant
