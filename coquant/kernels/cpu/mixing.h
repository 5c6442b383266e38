// Random signs, then Hartley(m) ⊗ Hadamard(p). formats/mixing.py defines it.
#pragma once

#include <array>
#include <cmath>

#include "dense.h"

namespace coquant {

constexpr int kLargestHartley = 21;

inline const float* hartley_matrix(int m) {
  static const auto matrices = [] {
    std::array<std::array<float, kLargestHartley * kLargestHartley>, kLargestHartley + 1> all{};
    for (int size = 1; size <= kLargestHartley; ++size)
      for (int i = 0; i < size * size; ++i) {
        const double angle = 2 * M_PI * (i / size) * (i % size) / size;
        all[size][i] = std::cos(angle) + std::sin(angle);
      }
    return all;
  }();
  return matrices[m].data();
}

template <int Stride = 1>
COQUANT_INLINE Floats hadamard_lanes(Floats v) {
  if constexpr (Stride == kLanes) return v;
  else {
    const Floats sign = (lane_numbers() & Stride) != 0 ? splat(-1.f) : splat(1.f);
    return hadamard_lanes<2 * Stride>(partner<Stride>(v) + sign * v);
  }
}

// The butterflies between whole vectors, two stages to a pass over memory.
inline void hadamard_vectors(float* x, int64_t width, int64_t p) {
  int64_t s = kLanes;
  for (; 4 * s <= p; s *= 4)
    for (float* group = x; group < x + width; group += 4 * s)
      for (float* v = group; v < group + s; v += kLanes) {
        const Floats a = load(v), b = load(v + s), c = load(v + 2 * s), d = load(v + 3 * s);
        write(v, (a + b) + (c + d));
        write(v + s, (a - b) + (c - d));
        write(v + 2 * s, (a + b) - (c + d));
        write(v + 3 * s, (a - b) - (c - d));
      }
  if (s < p)
    for (float* group = x; group < x + width; group += 2 * s)
      for (float* v = group; v < group + s; v += kLanes) {
        const Floats a = load(v), b = load(v + s);
        write(v, a + b);
        write(v + s, a - b);
      }
}

inline void mix_window(float* x, const int8_t* signs, int64_t m, int64_t p, bool inverse,
                       float* spare) {
  const int64_t width = m * p;
  const float norm = 1 / std::sqrt(float(width));
  float* mixed = m == 1 ? x : spare;
  for (int64_t k = 0; k < width; k += kLanes) {
    Floats v = load(x + k, width - k) * norm;
    if (!inverse) v *= load(signs + k, width - k);
    store(mixed + k, p == 1 ? v : hadamard_lanes(v), width - k);
  }
  hadamard_vectors(mixed, width, p);
  if (m > 1) {
    std::fill_n(x, width, 0.f);
    accumulate<float>({hartley_matrix(m), m}, m, {mixed, p}, p, m, {x, p});
  }
  if (inverse)
    for (int64_t k = 0; k < width; ++k) x[k] *= signs[k];
}

// Mixes `width` values in place, or undoes that. `spare` holds as many.
inline void mix(float* x, const int8_t* signs, int64_t width, bool inverse, float* spare) {
  if (width == 0) return;
  int64_t p = width < 16 ? 1 : 16;
  while (width / p > kLargestHartley) p *= 2;
  int64_t m = width / p;
  while (p > 1 && m % 2 == 0) m /= 2, p *= 2;
  const int64_t rest = width - m * p, first = inverse ? rest : 0, second = rest - first;
  mix_window(x + first, signs + first, m, p, inverse, spare);
  if (rest) mix_window(x + second, signs + second, m, p, inverse, spare);
}

}  // namespace coquant
