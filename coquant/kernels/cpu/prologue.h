// The norm or the gate that a graph pass has folded into a quantizer.
#pragma once

#include <cmath>
#include <numeric>

#include "reals.h"

namespace coquant {

// A row's sum in the order of ATen's on x86: 32 running sums, which after every 16 additions move
// up a level, as in pairwise summation. A plan checks that this torch agrees before it is used.
inline float cascade_sum(const float* x, int64_t width) {
  constexpr int kVector = 8, kGroup = 4 * kVector, kLevels = 4;
  float sums[kLevels][kGroup] = {};
  const auto add = [](float* to, const float* from, int count) {
    for (int i = 0; i < count; ++i) to[i] += from[i];
  };
  const float* end = x + width;
  for (int64_t groups = 1; end - x >= kGroup; ++groups, x += kGroup) {
    add(sums[0], x, kGroup);
    for (int level = 1; level < kLevels && groups % (1 << 4 * level) == 0; ++level) {
      add(sums[level], sums[level - 1], kGroup);
      std::fill_n(sums[level - 1], kGroup, 0.f);
    }
  }
  for (int level = 1; level < kLevels; ++level) add(sums[0], sums[level], kGroup);
  for (; end - x >= kVector; x += kVector) add(sums[0], x, kVector);
  for (int i = kVector; i < kGroup; i += kVector) add(sums[0], sums[0] + i, kVector);
  return std::accumulate(sums[0], sums[0] + kVector, std::accumulate(x, end, 0.f));
}

struct Prologue {
  Reals gate;         // x *= silu(gate), unless null
  const float* gain;  // x = rms_norm(x) * gain, unless null
  float epsilon;
  // A plan needs the bits that ATen's operators give one by one. So there each product is rounded to
  // the input's type, and SiLU comes from ATen's own result for each bfloat16.
  bool rounds;
  const uint16_t* silu;

  bool is_empty() const { return !gain && !gate.data; }

  void apply(const Reals x, int64_t token, int64_t width, float* out) const {
    const auto rounded = [narrow = rounds && x.bfloat16](Floats v) { return narrow ? Reals::as_bfloat16(v) : v; };
    const float norm = gain ? inverse_rms(x, token, width, out) : 1;
    for (int64_t k = 0; k < width; k += kLanes) {
      const int64_t rest = width - k;
      Floats v = x.get(token, k, rest);
      if (gain) v = rounded(rounded(v * norm) * load(gain + k, rest));
      if (gate.data) v = rounded(v * activated(token, k, rest));
      store(out + k, v, rest);
    }
  }

 private:
  float inverse_rms(const Reals x, int64_t token, int64_t width, float* squares) const {
    for (int64_t k = 0; k < width; k += kLanes) {
      const Floats v = x.get(token, k, width - k);
      store(squares + k, v * v, width - k);
    }
    return 1 / std::sqrt(cascade_sum(squares, width) / width + epsilon);
  }

  COQUANT_INLINE Floats activated(int64_t token, int64_t k, int64_t rest) const {
    if (!silu) {
      const Floats g = gate.get(token, k, rest);
      return g / (1.f + exp(smaller(splat(87.f), -g)));
    }
    const uint16_t* bits = static_cast<const uint16_t*>(gate.data) + token * gate.stride + k;
    Ints results;
    COQUANT_UNROLL for (int lane = 0; lane < kLanes; ++lane) results[lane] = silu[bits[lane]];
    return (Floats)(results << 16);
  }
};

}  // namespace coquant
