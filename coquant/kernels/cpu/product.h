// The packed integer product. formats/packing.py describes the layout: a tile is 16 outputs, and
// each of its 64-byte rows gives every output 4 bytes, which is one step of a byte dot product.
#pragma once

#include <vector>

#include "activations.h"
#include "reals.h"

namespace coquant {

constexpr int kTile = 16, kRowBytes = 64, kTileVectors = kTile / kLanes;

constexpr int kTiles = kLanes == 16 ? 4 : 1;  // of the register tile

// A format turns kRows stored rows into kSteps vectors of bytes, each byte a level plus kBias.
struct Nibbles {
  static constexpr int kRows = 1, kSteps = 2, kBias = kLevelBias;
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
#define COQUANT_LEVELS 0, 8, 13, 17, 21, 24, 27, 30, 33, 36, 39, 42, 46, 50, 55, 63
    static constexpr uint8_t table[] = {COQUANT_LEVELS, COQUANT_LEVELS, COQUANT_LEVELS,
                                        COQUANT_LEVELS};
    return lookup(read<Ints>(table), (read<Ints>(rows) >> (4 * s)) & 0x0f0f0f0f);
  }
};

struct Sixes {
  static constexpr int kRows = 3, kSteps = 4, kBias = kLevelBias;
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    const auto row = [&](int r) { return read<Ints>(rows + r * kRowBytes); };
    if (s < 3) return row(s) & 0x3f3f3f3f;
    return (row(0) >> 6 & 0x03030303) | (row(1) >> 4 & 0x0c0c0c0c) | (row(2) >> 2 & 0x30303030);
  }
};

struct Bytes {
  static constexpr int kRows = 1, kSteps = 1, kBias = kSignedBytes ? 0 : 128;
  static COQUANT_INLINE Ints step(const uint8_t* rows, int) {
    return read<Ints>(rows) ^ int32_t(kBias * 0x01010101u);
  }
};

struct Unpacked {  // nibbles or sixes, expanded once for many tokens
  static constexpr int kRows = 1, kSteps = 1, kBias = kLevelBias;
  static COQUANT_INLINE Ints step(const uint8_t* rows, int) { return read<Ints>(rows); }
};

constexpr int64_t packed_rows(int64_t width, int bits) {
  return bits == 4 ? ceil_div(width, 8) : bits == 6 ? 3 * ceil_div(width, 16) : ceil_div(width, 4);
}

struct Codes {  // one subspace of a weight
  const uint8_t* data;
  int64_t rows;  // per tile
  int bits;      // 4, 6 or 8; 0 once unpacked
  Codes from(int64_t tile) const { return {data + tile * rows * kRowBytes, rows, bits}; }
};

struct Weight {
  Codes parts[2];       // low, high
  const float* scales;  // [3, outputs]: low scale, high scale, offset
  const float* bias;    // [outputs], or null
  int64_t outputs;
};

using Totals = Ints[kTokens][kTiles * kTileVectors];

// The tile loop: exact sums of M tokens against Tiles tiles.
template <class Format, int M, int Tiles>
void multiply_tile(const Activations& x, int64_t token, Codes w, Totals& totals) {
  constexpr int N = Tiles * kTileVectors, kGroupBytes = Format::kRows * kRowBytes;
  constexpr bool kSigned = Format::kBias == 0 && !kWideSums;  // takes signed_dot
  constexpr bool kInRuns = !kWideSums && !kSigned;
  constexpr int kChains = kWideSums && M * N <= 2 ? 2 : 1;    // to hide the product's latency
  const int64_t groups = w.rows / Format::kRows, tile_bytes = w.rows * kRowBytes;
  const int64_t stride = x.block();
  const Run* run = x.runs(token);
  const int32_t* quads = x.quads(token);
  const uint8_t* rows = w.data;
  COQUANT_UNROLL for (int i = 0; i < M; ++i)
    COQUANT_UNROLL for (int j = 0; j < N; ++j) totals[i][j] = Ints{} - (kInRuns ? 0 : Format::kBias * x.sum(token + i));

  for (int64_t first = 0; first < groups;) {
    std::conditional_t<kSigned, Ints, Sums> sums[kChains * M][N] = {};
    int64_t count = groups;
    if constexpr (kInRuns) {
      COQUANT_UNROLL for (int i = 0; i < M; ++i)
        COQUANT_UNROLL for (int j = 0; j < N; ++j) sums[i][j] = (Sums)(Ints{} + run->starts[i]);
      count = std::min<int64_t>(run++->steps / Format::kSteps, groups - first);
    }
    for (first += count; count > 0; --count, rows += kGroupBytes) {
      if constexpr (!std::is_same_v<Format, Unpacked>)
        COQUANT_UNROLL for (int r = 0; r < Tiles * Format::kRows; ++r) {
          const uint8_t* row = rows + r % Tiles * tile_bytes + r / Tiles * kRowBytes;
          if constexpr (M == 1 && Tiles == 1) prefetch_once(row + 4096);
          else __builtin_prefetch(row + 2048 / Tiles);
        }
      COQUANT_UNROLL for (int s = 0; s < Format::kSteps; ++s, quads += stride) {
        Ints weights[N];
        COQUANT_UNROLL for (int j = 0; j < N; ++j)
          weights[j] = Format::step(
              rows + j / kTileVectors * tile_bytes + j % kTileVectors * sizeof(Ints), s);
        COQUANT_UNROLL for (int i = 0; i < M; ++i) {
          const Ints quad = Ints{} + quads[i];
          COQUANT_UNROLL for (int j = 0; j < N; ++j) {
            auto& sum = sums[s % kChains * M + i][j];
#if defined(COQUANT_NARROW_SUMS)
            if constexpr (kSigned) sum += signed_dot(weights[j], quad);
            else
#endif
              sum = dot(sum, weights[j], quad);
          }
        }
      }
    }
    COQUANT_UNROLL for (int i = 0; i < kChains * M; ++i)
      COQUANT_UNROLL for (int j = 0; j < N; ++j) {
        if constexpr (kSigned) totals[i % M][j] += sums[i][j];
        else totals[i % M][j] += finish(sums[i][j]);
      }
  }
}

template <int M, int Tiles>
void multiply_part(const Activations& x, int64_t token, Codes w, Totals& totals) {
  if (w.bits == 0) multiply_tile<Unpacked, M, Tiles>(x, token, w, totals);
  else if (w.bits == 4) multiply_tile<Nibbles, M, Tiles>(x, token, w, totals);
  else if (w.bits == 6) multiply_tile<Sixes, M, Tiles>(x, token, w, totals);
  else multiply_tile<Bytes, M, Tiles>(x, token, w, totals);
}

template <class Format>
Codes unpack(Codes w, int64_t tiles, uint8_t* panel) {
  const int64_t groups = w.rows / Format::kRows;
  for (int64_t g = 0; g < tiles * groups; ++g)
    COQUANT_UNROLL for (int s = 0; s < Format::kSteps; ++s)
      for (int64_t byte = 0; byte < kRowBytes; byte += sizeof(Ints))
        write(panel + (g * Format::kSteps + s) * kRowBytes + byte,
              Format::step(w.data + g * Format::kRows * kRowBytes + byte, s));
  return {panel, groups * Format::kSteps, 0};
}

class Product {
 public:
  // codes [tokens, low + high] and their scales [tokens, 2]
  Product(const int8_t* codes, const float* scales, int64_t tokens, int64_t low, int64_t high)
      : x_{{{codes, low + high}, tokens, low}, {{codes + low, low + high}, tokens, high}},
        scales_(scales), tokens_(tokens), low_(low) {}

  // out [tokens, all the weights' outputs, side by side]
  void run(const std::vector<Weight>& weights, Reals out) const {
    constexpr int64_t kStrip = kTiles * kTile;
    constexpr int64_t kUnpackFrom = 3 * kTokens;  // fewer tokens do not repay a pass over memory
    constexpr int64_t kLeastWeights = 1 << 17;    // in a thread's piece
    int64_t strips = 0;
    for (const Weight& w : weights) strips += ceil_div(w.outputs, kStrip);
    const bool many = tokens_ >= kUnpackFrom;
    share_out(strips, many ? 1 : ceil_div(kLeastWeights, kStrip * low_), [&](int64_t begin, int64_t end) {
      const Scratch<uint8_t> panel(many ? kStrip * round_up(low_, 16) : 0);
      uint8_t* spare = many ? panel.get() : nullptr;
      int64_t strip = 0, column = 0;  // at which a weight starts
      for (const Weight& w : weights) {
        const int64_t tiles = ceil_div(w.outputs, kTile);
        const int64_t last = std::min(tiles, (end - strip) * kTiles);
        for (int64_t tile = std::max<int64_t>(begin - strip, 0) * kTiles; tile < last; tile += kTiles) {
          const int64_t stop = std::min(tile + kTiles, tiles);
          // One token waits for memory, which serves a single stream fastest.
          if (tokens_ > 1 && stop - tile == kTiles) run_strip<kTiles>(w, tile, spare, out.from(column));
          else for (int64_t t = tile; t < stop; ++t) run_strip<1>(w, t, spare, out.from(column));
        }
        strip += ceil_div(tiles, kTiles), column += w.outputs;
      }
    });
  }

 private:
  template <int Tiles>
  void run_strip(const Weight& w, int64_t tile, uint8_t* panel, Reals out) const {
    for (int row = 0; row < 3; ++row) __builtin_prefetch(w.scales + row * w.outputs + (tile + 2) * kTile);
    Codes low = w.parts[0].from(tile);
    if (panel && low.bits == 4) low = unpack<Nibbles>(low, Tiles, panel);
    if (panel && low.bits == 6) low = unpack<Sixes>(low, Tiles, panel);
    for (int64_t token = 0; token < tokens_; token += x_[0].block())
      with_constant<kTokens>(std::min(x_[0].block(), tokens_ - token), [&](auto count) {
        Totals lows, highs;
        multiply_part<count(), Tiles>(x_[0], token, low, lows);
        multiply_part<count(), Tiles>(x_[1], token, w.parts[1].from(tile), highs);
        for (int j = 0; j < Tiles * kTileVectors; ++j) {
          const int64_t n = tile * kTile + j * kLanes, rest = w.outputs - n;
          if (rest <= 0) break;
          const Floats low_scale = load(w.scales + n, rest);
          const Floats high_scale = load(w.scales + w.outputs + n, rest);
          Floats offset = load(w.scales + 2 * w.outputs + n, rest);
          if (w.bias) offset += load(w.bias + n, rest);
          for (int i = 0; i < count(); ++i) {
            const float* scale = scales_ + 2 * (token + i);
            out.put(token + i, n, to_floats(lows[i][j]) * (low_scale * scale[0]) +
                      (to_floats(highs[i][j]) * (high_scale * scale[1]) + offset), rest);
          }
        }
      });
  }

  Activations x_[2];
  const float* scales_;
  int64_t tokens_, low_;
};

}  // namespace coquant
