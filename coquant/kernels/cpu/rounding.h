// The two steps that every dynamic quantizer shares: find a vector's range, and round it.
#pragma once

#include <cmath>

#include "simd.h"

namespace coquant {

struct Range {
  float least, most;  // around zero; both NaN if any value is not finite
};

inline Range range_of(const float* x, int64_t width) {
  Floats least{}, most{}, poison{};
  for (int64_t k = 0; k < width; k += kLanes) {
    const Floats v = load(x + k, width - k);
    least = smaller(least, v), most = larger(most, v), poison += v * 0.f;
  }
  const float nan_or_zero = reduce<plus>(poison);
  return {reduce<smaller>(least) + nan_or_zero, reduce<larger>(most) + nan_or_zero};
}

// codes = clamp(round((x - offset) / step), least, most), ties to even, as bytes.
inline void round_to_bytes(const float* x, int64_t width, float offset, float step, float least,
                           float most, void* codes) {
  auto* out = static_cast<uint8_t*>(codes);
  if (!(step > 0 && std::isfinite(step))) return (void)std::fill_n(out, width, 0);
  for (int64_t k = 0; k < width; k += kLanes) {
    const Floats scaled = (load(x + k, width - k) - offset) / step;
    // Adding 1.5 × 2²³ leaves the rounded integer in the low bits.
    const Floats rounded = smaller(larger(scaled, splat(least)), splat(most)) + 12582912.f;
    const LaneBytes bytes = narrow((Ints)rounded);
    if (width - k >= kLanes) write(out + k, bytes);
    else std::memcpy(out + k, &bytes, width - k);
  }
}

}  // namespace coquant
