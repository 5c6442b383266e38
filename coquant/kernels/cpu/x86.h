// The overloads for AVX2, AVX-VNNI and AVX-512 VNNI.
#pragma once

#if defined(COQUANT_SIMDE)  // portable intrinsics, to test an instruction set that the CPU lacks
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <immintrin.h>
#include <simde/x86/avx512.h>
#else
#include <immintrin.h>
#endif

#include <cpuid.h>

#include "vectors.h"

namespace coquant {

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

// The low byte of each lane.
COQUANT_INLINE LaneBytes narrow(Ints v) {
#if defined(COQUANT_AVX512)
  return __builtin_convertvector(v, LaneBytes);
#else  // where GCC would convert lane by lane
  const Ints quads = (Ints)_mm256_shuffle_epi8((Register)v, _mm256_set1_epi32(0x0c080400));
  return (LaneBytes)__builtin_shufflevector(quads, quads, 0, 4);
#endif
}

COQUANT_INLINE Floats larger(Floats a, Floats b) { return (Floats)COQUANT_X86(max_ps)(a, b); }
COQUANT_INLINE Floats smaller(Floats a, Floats b) { return (Floats)COQUANT_X86(min_ps)(a, b); }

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

// Each byte of `index`, below 16, picks a byte of the 16-byte table.
COQUANT_INLINE Ints lookup(Ints table, Ints index) {
  return (Ints)COQUANT_X86(shuffle_epi8)((Register)table, (Register)index);
}

// Each byte is `value`, or zero where that byte of `signs` has its top bit set.
COQUANT_INLINE Ints unless_negative(uint8_t value, Ints signs) {
  return lookup(Ints{} + int32_t(value * 0x01010101u), signs);
}

// Integer dot products: each 32-bit lane gains four unsigned bytes times four signed bytes.
#if defined(COQUANT_VNNI)
constexpr bool kWideSums = true, kSignedBytes = false;
using Sums = Ints;
COQUANT_INLINE Sums dot(Sums sums, Ints unsigned_bytes, Ints signed_bytes) {
#if defined(COQUANT_SIMDE)
  return (Sums)COQUANT_X86(dpbusd_epi32)((Register)sums, (Register)unsigned_bytes,
                                         (Register)signed_bytes);
#elif defined(COQUANT_AVX512)  // through the intrinsic, GCC 12 copies every accumulator each step
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(unsigned_bytes), "v"(signed_bytes));
  return sums;
#else
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(unsigned_bytes), "x"(signed_bytes));
  return sums;
#endif
}
COQUANT_INLINE Ints finish(Sums sums) { return sums; }
#else
// AVX2 sums pairs in 16 bits, which wrap; the caller must `finish` while the true sums fit.
#define COQUANT_NARROW_SUMS
constexpr bool kWideSums = false, kSignedBytes = true;
using Sums = Shorts;
COQUANT_INLINE Sums dot(Sums sums, Ints unsigned_bytes, Ints signed_bytes) {
  sums += (Shorts)_mm256_maddubs_epi16((Register)unsigned_bytes, (Register)signed_bytes);
  asm("" : "+x"(sums));  // keeps the additions in order, and so the sums in registers
  return sums;
}
COQUANT_INLINE Ints finish(Sums sums) {
  return (Ints)_mm256_madd_epi16((Register)sums, _mm256_set1_epi16(1));
}
COQUANT_INLINE Ints magnitudes(Ints bytes) { return (Ints)_mm256_abs_epi8((Register)bytes); }
COQUANT_INLINE bool any(Ints v) { return _mm256_movemask_epi8((Register)v); }
COQUANT_INLINE Ints first_lanes(const int32_t* from, int count) {
  return (Ints)_mm256_maskload_epi32(from, (Register)(lane_numbers() < count));
}
// Full bytes on both sides would saturate a pair, so one operand takes both signs.
COQUANT_INLINE Ints signed_dot(Ints a, Ints b) {
  return finish((Shorts)_mm256_maddubs_epi16((Register)magnitudes(a), _mm256_sign_epi8((Register)b, (Register)a)));
}
#endif

// AMD's number for this CPU's family, or 0 for another maker's.
inline const unsigned kAmdFamily = [] {
  unsigned vendor = 0, version = 0, unused;
  __get_cpuid_max(0, &vendor);
  __get_cpuid(1, &version, &unused, &unused, &unused);
  return vendor == signature_AMD_ebx ? (version >> 8 & 15) + (version >> 20 & 255) : 0;
}();

// Asks for what follows `position` in a stream that is read once. Zen 4 is fastest with those bytes in
// its second cache, Zen 5 with them kept out of the outer caches, and Zen 3 with a plain prefetch.
COQUANT_INLINE void prefetch_stream(const uint8_t* position) {
  constexpr unsigned kZen4 = 25;  // Zen 3 has that number too, and no AVX-512.
  if (kLanes < 16 || kAmdFamily < kZen4) __builtin_prefetch(position + 4096);
  else if (kAmdFamily == kZen4) __builtin_prefetch(position + 8192, 0, 2);
  else __builtin_prefetch(position + 4096, 0, 0);
}

}  // namespace coquant
