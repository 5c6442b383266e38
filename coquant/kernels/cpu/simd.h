// Vector operations. The kernels are written once against these, and against the few overloads
// that each instruction set supplies.
#pragma once

#if defined(__aarch64__)
#include "arm.h"
#else
#include "x86.h"
#endif

namespace coquant {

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
#if defined(__aarch64__)
  return __builtin_shufflevector(v, v, COQUANT_FOUR(0));
#elif defined(COQUANT_AVX512)
  return __builtin_shufflevector(v, v, COQUANT_FOUR(0), COQUANT_FOUR(4), COQUANT_FOUR(8),
                                 COQUANT_FOUR(12));
#else
  return __builtin_shufflevector(v, v, COQUANT_FOUR(0), COQUANT_FOUR(4));
#endif
}

COQUANT_INLINE Floats plus(Floats a, Floats b) { return a + b; }

template <Floats (*Join)(Floats, Floats), int Stride = kLanes / 2>
COQUANT_INLINE float reduce(Floats v) {
  if constexpr (Stride == 0) return v[0];
  else return reduce<Join, Stride / 2>(Join(v, partner<Stride>(v)));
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

}  // namespace coquant
