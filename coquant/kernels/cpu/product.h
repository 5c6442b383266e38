// The packed integer product.
#pragma once

#include <vector>

#include "activations.h"
#include "codes.h"
#include "reals.h"

namespace coquant {

constexpr int kTileVectors = kTile / kLanes;

constexpr int kTiles = kLanes == 16 ? 4 : 1;  // of the register tile

struct Unpacked {  // codes below 8 bits, expanded once for many tokens
  static constexpr int kRows = kRunUnit, kSteps = kRunUnit, kBias = kLevelBias;
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) { return row_of(rows, s); }
};

struct Weight {
  Codes parts[2];       // low, high
  const float* scales;  // [3, outputs]: low scale, high scale, offset
  const float* bias;    // [outputs], or null
  int64_t outputs;
};

// Stored codes that are asked for while an unpacked strip is multiplied, so that memory is not idle.
struct Ahead {
  const uint8_t *next = nullptr, *end = nullptr;
  template <int Lines>
  COQUANT_INLINE void fetch() {
    if (next >= end) return;
    COQUANT_UNROLL for (int line = 0; line < Lines; ++line) __builtin_prefetch(next + line * kRowBytes, 0, 2);
    next += Lines * kRowBytes;
  }
};

using Totals = Ints[kTokens][kTiles * kTileVectors];

// The tile loop: exact sums of M tokens against Tiles tiles.
template <class Format, int M, int Tiles>
void multiply_tile(const Activations& x, int64_t token, Codes w, Ahead& wanted, Totals& __restrict totals) {
  constexpr int N = Tiles * kTileVectors, kGroupBytes = Format::kRows * kRowBytes;
  constexpr bool kSigned = Format::kBias == 0 && !kWideSums;  // takes signed_dot
  constexpr bool kInRuns = !kWideSums && !kSigned;
  constexpr int kChains = kWideSums && M * N <= 2 ? 2 : 1;    // to hide the product's latency
  const int64_t tile_bytes = w.rows * kRowBytes;
  const int64_t stride = x.block();
  const Run* run = x.runs(token);
  const int32_t* quads = x.quads(token);
  COQUANT_UNROLL for (int i = 0; i < M; ++i)
    COQUANT_UNROLL for (int j = 0; j < N; ++j) totals[i][j] = Ints{} - (kInRuns ? 0 : Format::kBias * x.sum(token + i));
  if (!w.rows) return;
  const Groups<Format, Tiles> groups(w);

  std::conditional_t<kSigned, Ints, Sums> sums[kChains * M][N] = {};
  int64_t left = 0;  // steps in this run
  const auto open_run = [&]() __attribute__((always_inline)) {
    COQUANT_UNROLL for (int i = 0; i < M; ++i)
      COQUANT_UNROLL for (int j = 0; j < N; ++j) sums[i][j] = (std::decay_t<decltype(**sums)>)(Ints{} + run->starts[i]);
    left = run++->steps;
  };
  const auto close_run = [&]() __attribute__((always_inline)) {
    COQUANT_UNROLL for (int i = 0; i < kChains * M; ++i)
      COQUANT_UNROLL for (int j = 0; j < N; ++j) {
        if constexpr (kSigned) totals[i % M][j] += sums[i][j];
        else totals[i % M][j] += finish(sums[i][j]);
      }
  };
  if constexpr (kInRuns) open_run();
  const uint8_t* stored = w.data;
  Ahead ahead = wanted;  // a copy, which stays in registers
  for (const Stretch stretch : groups)
    for (const uint8_t* rows = stretch.begin; rows < stretch.end; rows += kGroupBytes, stored += kGroupBytes) {
      if constexpr (std::is_same_v<Format, Unpacked>) ahead.fetch<2 * Tiles>();
      else
        COQUANT_UNROLL for (int r = 0; r < Tiles * Format::kRows; ++r) {
          const uint8_t* row = stored + r % Tiles * tile_bytes + r / Tiles * kRowBytes;
          if constexpr (M == 1 && Tiles == 1) prefetch_stream(row);
          else __builtin_prefetch(row + 2048 / Tiles);
        }
      COQUANT_UNROLL for (int s = 0; s < Format::kSteps; ++s, quads += stride) {
        if (kInRuns && s % kRunUnit == 0) {
          if (__builtin_expect(left == 0, 0)) close_run(), open_run();
          left -= std::min(Format::kSteps, kRunUnit);
        }
        Ints weights[N];
        COQUANT_UNROLL for (int j = 0; j < N; ++j)
          weights[j] = Format::step(rows + j / kTileVectors * stretch.tile_bytes + j % kTileVectors * sizeof(Ints), s);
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
  close_run();
  wanted = ahead;
}

template <int M, int Tiles>
void multiply_part(const Activations& x, int64_t token, Codes w, Ahead& ahead, Totals& totals) {
  if (w.bits == 0) return multiply_tile<Unpacked, M, Tiles>(x, token, w, ahead, totals);
  with_format(w, [&]<class Format>(Format) { multiply_tile<Format, M, Tiles>(x, token, w, ahead, totals); });
}

// `panel` has room for whole groups of any format. Bytes need no unpacking, and stay where they are.
inline Codes unpack(Codes w, int64_t tiles, uint8_t* panel) {
  if (w.bits == 8) return w;
  return with_format(w, [&]<class Format>(Format) {
    const int64_t steps = w.rows / Format::kRows * Format::kSteps;
    const Codes unpacked{panel, round_up(steps, Unpacked::kSteps), 0};
    constexpr int kGroupBytes = Format::kRows * kRowBytes;
    const uint8_t* stored = w.data;
    for (int64_t tile = 0; tile < tiles; ++tile) {
      uint8_t* out = panel + tile * unpacked.rows * kRowBytes;
      for (const Stretch stretch : Groups<Format, 1>(w.from(tile)))
        for (const uint8_t* rows = stretch.begin; rows < stretch.end; rows += kGroupBytes, stored += kGroupBytes) {
          COQUANT_UNROLL for (int r = 0; r < Format::kRows; ++r) __builtin_prefetch(stored + r * kRowBytes + 2048);
          COQUANT_UNROLL for (int64_t byte = 0; byte < kRowBytes; byte += sizeof(Ints)) {
            Ints levels[Format::kSteps];  // all read before any is written, which lets them share their work
            COQUANT_UNROLL for (int s = 0; s < Format::kSteps; ++s) levels[s] = Format::step(rows + byte, s);
            COQUANT_UNROLL for (int s = 0; s < Format::kSteps; ++s) write(out + s * kRowBytes + byte, levels[s]);
          }
          out += Format::kSteps * kRowBytes;
        }
      std::memset(out, 0, (unpacked.rows - steps) * kRowBytes);
    }
    return unpacked;
  });
}

class Product {
 public:
  // codes [tokens, low + high] and their scales [tokens, 2]
  Product(const int8_t* codes, const float* scales, int64_t tokens, int64_t low, int64_t high)
      : x_{{{codes, low + high}, tokens, low}, {{codes + low, low + high}, tokens, high}},
        scales_(scales), tokens_(tokens), width_(low + high) {}

  // out [tokens, all the weights' outputs, side by side]
  void run(const std::vector<Weight>& weights, Reals out) const {
    constexpr int64_t kStrip = kTiles * kTile;
    constexpr int64_t kLeastWeights = 1 << 17;  // in a thread's piece
    int64_t strips = 0;
    for (const Weight& w : weights) strips += ceil_div(w.outputs, kStrip);
    // Fewer tokens do not repay a pass over memory. A trellis takes longer to decode, and repays it sooner.
    const bool many = tokens_ >= (weights[0].parts[0].trellis ? kTokens + 1 : 3 * kTokens);
    share_out(strips, many ? 1 : ceil_div(kLeastWeights, kStrip * width_), [&](int64_t begin, int64_t end) {
      const Scratch<uint8_t> panel(many ? kTiles * (x_[0].steps() + x_[1].steps()) * kRowBytes : 0);
      uint8_t* spare = many ? panel.get() : nullptr;
      int64_t column = 0;  // at which a weight starts
      for (const Weight& w : weights) {
        // A thread takes the same share of each weight, which is the part that it has fetched ahead.
        const int64_t tiles = ceil_div(w.outputs, kTile), own = ceil_div(tiles, kTiles);
        for (int64_t tile = own * begin / strips * kTiles; tile < own * end / strips * kTiles; tile += kTiles) {
          const int64_t stop = std::min(tile + kTiles, tiles);
          // One token waits for memory, which serves a single stream fastest.
          if (tokens_ > 1 && stop - tile == kTiles) run_strip<kTiles>(w, tile, spare, out.from(column));
          else for (int64_t t = tile; t < stop; ++t) run_strip<1>(w, t, spare, out.from(column));
        }
        column += w.outputs;
      }
    });
  }

 private:
  template <int Tiles>
  void run_strip(const Weight& w, int64_t tile, uint8_t* panel, Reals out) const {
    for (int row = 0; row < 3; ++row) __builtin_prefetch(w.scales + row * w.outputs + (tile + 2) * kTile);
    Codes low = w.parts[0].from(tile), high = w.parts[1].from(tile);
    Ahead next_low{low.from(Tiles).data, low.from(2 * Tiles).data};
    Ahead next_high{high.from(Tiles).data, high.from(2 * Tiles).data};
    if (panel) low = unpack(low, Tiles, panel), high = unpack(high, Tiles, panel + Tiles * x_[0].steps() * kRowBytes);
    for (int64_t token = 0; token < tokens_; token += x_[0].block())
      with_constant<kTokens>(std::min(x_[0].block(), tokens_ - token), [&](auto count) {
        Totals lows, highs;
        multiply_part<count(), Tiles>(x_[0], token, low, next_low, lows);
        multiply_part<count(), Tiles>(x_[1], token, high, next_high, highs);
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
  int64_t tokens_, width_;
};

}  // namespace coquant
