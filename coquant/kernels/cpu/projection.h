// A site's transform and its dynamic quantization, a few tokens at a time while they are in cache.
#pragma once

#include "mixing.h"
#include "prologue.h"
#include "rounding.h"
#include "scratch.h"
#include "threads.h"

namespace coquant {

struct Site {
  int64_t width, high, rank;
  const float *mean, *scale;              // [width]
  const int32_t* order;                   // [width], or null
  const int8_t* reflector;                // [rank, width]
  const float *reflector_scale, *pivots;  // [rank]
  const int8_t* signs;                    // [width], or null
};

struct Grids {
  int low_bits, high_bits;
  float clip;
};

inline void centre_and_scale(const Site& site, const Prologue& prologue, Reals x, int64_t token, float* out) {
  const int64_t width = site.width;
  if (!prologue.is_empty()) {
    prologue.apply(x, token, width, out);
    x = {out, 0, false};
  }
  for (int64_t k = 0; k < width; k += kLanes) {
    const int64_t rest = width - k;
    store(out + k, (x.get(token, k, rest) - load(site.mean + k, rest)) * load(site.scale + k, rest), rest);
  }
}

// `accumulate` for many tokens: each panel of q becomes floats once, for all of them.
inline void add_rows(Rows<const float> t, int64_t tokens, Rows<const int8_t> q, int64_t columns, int64_t rank,
                     Rows<float> z) {
  constexpr int64_t kRows = 64, kColumns = 64;
  alignas(64) float panel[kRows * kColumns];
  for (int64_t row = 0; row < rank; row += kRows)
    for (int64_t column = 0; column < columns; column += kColumns) {
      const int64_t depth = std::min(kRows, rank - row), count = std::min(kColumns, columns - column);
      for (int64_t i = 0; i < depth; ++i) {
        __builtin_prefetch(q[row + i] + column + kColumns);
        for (int64_t k = 0; k < count; k += kLanes) write(panel + i * kColumns + k, load(q[row + i] + column + k, count - k));
      }
      accumulate<float>(t.from(0, row), tokens, {panel, kColumns}, count, depth, z.from(0, column));
    }
}

// z -= 2 (z Qᵀ) Q. The loops only fork when the caller has not: for a lone block of tokens.
inline void reflect(const Site& site, Rows<float> z, int64_t tokens, Rows<float> t) {
  constexpr int64_t kForkBytes = 1 << 16, kColumns = 8 * kLanes;
  const int64_t width = site.width, rank = site.rank;
  const Rows<const int8_t> q{site.reflector, width};
  share_out(rank, ceil_div(kForkBytes, width), [&](int64_t begin, int64_t end) {
    dots(z, tokens, q.from(begin), end - begin, width, t.from(0, begin));
  });
  for (int64_t i = 0; i < tokens; ++i) {
    float* pivot_columns = z[i] + width - site.high;
    for (int64_t j = 0; j < rank; ++j) {
      const float along = t[i][j] * site.reflector_scale[j] + pivot_columns[j] * site.pivots[j];
      pivot_columns[j] -= 2 * along * site.pivots[j];
      t[i][j] = -2 * along * site.reflector_scale[j];
    }
  }
  const int64_t grain = ceil_div(kForkBytes, rank * kColumns);
  share_out(ceil_div(width, kColumns), grain, [&](int64_t begin, int64_t end) {
    const int64_t first = begin * kColumns, count = std::min(end * kColumns, width) - first;
    if (tokens > 2 * kDenseRows) return add_rows(t, tokens, q.from(0, first), count, rank, z.from(0, first));
    // Sixteen rows at a time: more, at a power-of-two stride, evict each other from the cache.
    for (int64_t j = 0; j < rank; j += 16)
      accumulate(t.from(0, j), tokens, q.from(j, first), count, std::min<int64_t>(16, rank - j),
                 z.from(0, first));
  });
}

inline void mix_subspaces(const Site& site, float* z, bool inverse, float* spare) {
  if (!site.signs) return;
  const int64_t low = site.width - site.high;
  mix(z, site.signs, low, inverse, spare);
  mix(z + low, site.signs + low, site.high, inverse, spare);
}

// Codes with the zero point already taken off; returns their scale.
inline float quantize_part(const float* z, int64_t width, int bits, float clip, int8_t* codes) {
  const Range range = range_of(z, width);
  if (bits == 8) {
    const float step = std::max(range.most, -range.least) / 127;
    round_to_bytes(z, width, 0, step, -127, 127, codes);
    return step;
  }
  const float top = (1 << bits) - 1, span = range.most - range.least;
  const float step = span * clip / top, zero = std::nearbyint(-range.least / span * top);
  round_to_bytes(z, width, 0, step, -zero, top - zero, codes);
  return step;
}

// x [tokens, width] -> codes [tokens, width] and scales [tokens, 2]
inline void project_quantize(const Site& site, const Grids& grids, const Prologue& prologue,
                             Reals x, int64_t tokens, int8_t* codes, float* scales) {
  const int64_t width = site.width, low = width - site.high;
  const int64_t stride = round_up(width, 16) + 16;  // rows fall in different cache sets
  const int64_t block = std::clamp<int64_t>(ceil_div(tokens, thread_count()), 3, 24);
  share_out(tokens, block, [&](int64_t begin, int64_t end) {
    const Scratch<float> memory((block + 1) * stride + block * site.rank);
    const Rows<float> z{memory.get(), stride}, t{z[block + 1], site.rank};
    float* spare = z[block];
    for (int64_t first = begin; first < end; first += block) {
      const int64_t count = std::min(block, end - first);
      for (int64_t i = 0; i < count; ++i) {
        centre_and_scale(site, prologue, x, first + i, site.order ? spare : z[i]);
        if (site.order)
          COQUANT_UNROLL for (int64_t k = 0; k < width; ++k) z[i][k] = spare[site.order[k]];
      }
      if (site.rank) reflect(site, z, count, t);
      for (int64_t i = 0; i < count; ++i) {
        mix_subspaces(site, z[i], false, spare);
        int8_t* out = codes + (first + i) * width;
        float* scale = scales + 2 * (first + i);
        scale[0] = quantize_part(z[i], low, grids.low_bits, grids.clip, out);
        scale[1] = quantize_part(z[i] + low, site.high, grids.high_bits, 1, out + low);
      }
    }
  });
}

}  // namespace coquant
