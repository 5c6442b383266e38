// A bfloat16 model's linears and attention, for the few dozen tokens of a sampling step. torch's own
// are slow in bfloat16, and in float32 spend as long arranging their operands as multiplying them.
#pragma once

#include <cmath>

#include "dense.h"
#include "reals.h"
#include "scratch.h"
#include "threads.h"

namespace coquant {

// As `accumulate_tile`, two vectors wide. It keeps those in registers, and not the rows' values.
template <int M>
COQUANT_INLINE void accumulate_tall(Rows<const float> a, Rows<const float> b, int64_t depth, Rows<float> out) {
  Floats sums[M][2];
  COQUANT_UNROLL for (int i = 0; i < M; ++i) sums[i][0] = load(out[i]), sums[i][1] = load(out[i] + kLanes);
  _Pragma("GCC unroll 4") for (int64_t k = 0; k < depth; ++k) {
    const Floats left = load(b[k]), right = load(b[k] + kLanes);
    COQUANT_UNROLL for (int i = 0; i < M; ++i) sums[i][0] += a[i][k] * left, sums[i][1] += a[i][k] * right;
  }
  COQUANT_UNROLL for (int i = 0; i < M; ++i) write(out[i], sums[i][0]), write(out[i] + kLanes, sums[i][1]);
}

// out[tokens, outputs] = x[tokens, width] · weight[outputs, width]ᵀ + bias, summed in float32.
inline void bfloat16_linear(Reals x, int64_t tokens, Rows<const uint16_t> weight, int64_t outputs, int64_t width,
                            const float* bias, Reals out) {
  constexpr int64_t kStrip = 48, kDepth = 96;  // of the weights that are widened at once
  constexpr int kRows = 6;                      // of the register tile
  const int64_t lanes = round_up(tokens, 2 * kLanes);
  const Scratch<float> transposed(width * lanes);
  const Rows<float> columns{transposed.get(), lanes};
  std::fill_n(columns.data, width * lanes, 0.f);
  for (int64_t token = 0; token < tokens; ++token)
    for (int64_t k = 0; k < width; k += kLanes) {
      const Floats values = x.get(token, k, width - k);
      for (int i = 0; i < std::min<int64_t>(kLanes, width - k); ++i) columns[k + i][token] = values[i];
    }
  share_out(outputs, 2 * kStrip, [&](int64_t begin, int64_t end) {
    const Scratch<float> memory(kStrip * (kDepth + lanes));
    const Rows<float> panel{memory.get(), kDepth}, sums{panel[kStrip], lanes};
    for (int64_t first = begin; first < end; first += kStrip) {
      const int64_t rows = std::min(kStrip, end - first);
      for (int64_t i = 0; i < kStrip; ++i) std::fill_n(sums[i], lanes, bias && i < rows ? bias[first + i] : 0.f);
      for (int64_t k = 0; k < width; k += kDepth) {
        const int64_t depth = std::min(kDepth, width - k);
        for (int64_t i = 0; i < rows; i += kRows) {
          for (int64_t row = i; row < i + kRows; ++row) {
            const uint16_t* stored = weight[first + std::min(row, rows - 1)] + k;
            for (int64_t j = 0; j < kDepth; j += 32) __builtin_prefetch(stored + kStrip * width + j, 0, 2);
            float* __restrict wide = panel[row];
            for (int64_t j = 0; j < depth; ++j) wide[j] = std::bit_cast<float>(uint32_t{stored[j]} << 16);
          }
          for (int64_t token = 0; token < lanes; token += 2 * kLanes)
            accumulate_tall<kRows>(panel.from(i), columns.from(k, token), depth, sums.from(i, token));
        }
      }
      for (int64_t token = 0; token < tokens; ++token)
        for (int64_t n = 0; n < rows; n += kLanes) {
          Floats values{};
          for (int i = 0; i < kLanes; ++i) values[i] = sums[n + i][token];
          out.put(token, first + n, values, rows - n);
        }
    }
  });
}

struct BFloat16 {
  uint16_t bits;
};

COQUANT_INLINE Floats load(const BFloat16* from) { return Reals{(void*)from, 0, true}.get(0, 0, kLanes); }

// out[queries, value_width] = softmax(query[queries, width] · keys[length, width]ᵀ) · values
inline void bfloat16_attention(Rows<const float> query, int64_t queries, int64_t width, Rows<const BFloat16> keys,
                               Rows<const BFloat16> values, int64_t length, int64_t value_width, Rows<float> out) {
  const int64_t padded = round_up(length, kLanes);
  const Scratch<float> memory(queries * padded);
  const Rows<float> scores{memory.get(), padded};
  for (int64_t t = 0; t < length; t += 64)  // which stay in the cache for every query
    dots(query, queries, keys.from(t), std::min<int64_t>(64, length - t), width, scores.from(0, t));
  for (int64_t i = 0; i < queries; ++i) {
    float* row = scores[i];
    std::fill(row + length, row + padded, -INFINITY);
    Floats most = splat(-INFINITY), total{};
    for (int64_t t = 0; t < padded; t += kLanes) most = larger(most, load(row + t));
    const float top = reduce<larger>(most);
    for (int64_t t = 0; t < padded; t += kLanes) write(row + t, exp(load(row + t) - top)), total += load(row + t);
    const float share = 1 / reduce<plus>(total);
    for (int64_t t = 0; t < padded; ++t) row[t] *= share;
    std::fill_n(out[i], value_width, 0.f);
  }
  accumulate<BFloat16>(scores, queries, values, value_width, length, out);
}

}  // namespace coquant
