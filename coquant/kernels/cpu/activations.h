// One subspace of a product's activations, regrouped so that a register tile reads one stream.
#pragma once

#include <stdexcept>

#include "dense.h"
#include "formats.h"
#include "scratch.h"
#include "threads.h"

namespace coquant {

constexpr int kTokens = 6;   // of the register tile
constexpr int kRunUnit = 4;  // a run has a multiple of these steps

// Steps over which a block's 16-bit sums cannot overflow. A sum starts from what cancels the bias, and
// may wrap on the way: only its end must fit. Real codes allow about ten times what the worst would.
struct Run {
  int32_t steps;
  int32_t starts[8];  // by token, for its two pairs of bytes
};

// [token block, step, token, 4 bytes], padded with zeros to whole groups of any format.
class Activations {
 public:
  Activations(Rows<const int8_t> codes, int64_t tokens, int64_t width)
      : steps_(round_up(width, 4 * kMostSteps) / 4), block_(even_block(tokens, kTokens)),
        quads_(round_up(tokens, block_) * steps_), sums_(tokens),
        runs_(kWideSums ? 0 : ceil_div(tokens, block_) * steps_ / kRunUnit) {
    share_out(tokens, 4 * block_, [&](int64_t begin, int64_t end) {
      for (int64_t token = begin; token < end; ++token) add(token, codes[token], width);
      for (int64_t token = begin; token < end; token += block_) plan_runs(token, std::min(block_, end - token));
    });
  }
  int32_t* quads(int64_t first_token) const { return quads_.get() + first_token * steps_; }
  Run* runs(int64_t first_token) const { return runs_.get() + (kWideSums ? 0 : first_token / block_ * steps_ / kRunUnit); }
  int64_t steps() const { return steps_; }
  int64_t block() const { return block_; }
  int32_t sum(int64_t token) const { return sums_.get()[token]; }

 private:
  void add(int64_t token, const int8_t* codes, int64_t width) {
    int32_t sum = 0, *out = quads(token - token % block_) + token % block_;
    int8_t least = 0;
    for (int64_t k = 0; k < width; ++k) sum += codes[k], least = std::min(least, codes[k]);
    if (least < -127) throw std::invalid_argument("activation codes must lie in [-127, 127]");
    sums_.get()[token] = sum;
    const int64_t whole = width / 4, stride = block_;
    for (int64_t s = 0; s < whole; ++s) out[s * stride] = read<int32_t>(codes + 4 * s);
    for (int64_t s = whole; s < steps_; ++s) out[s * stride] = 0;
    if (width % 4) std::memcpy(out + whole * stride, codes + 4 * whole, width % 4);
  }

  void plan_runs([[maybe_unused]] int64_t token, [[maybe_unused]] int64_t count) {
#if defined(COQUANT_NARROW_SUMS)
    constexpr uint16_t kLargestSize = 32767 / kLevelBias;  // one unit, 8 × 127, always fit
    const Ints ones = Ints{} + 0x01010101;
    Run* run = runs(token);
    Sums size{}, sum{};  // of the codes' magnitudes, and of the codes
    int64_t first = 0;
    const auto close = [&](int64_t stop) {
      run->steps = stop - first, write(run->starts, Sums{} - sum * kLevelBias);
      ++run, first = stop, size = sum = Sums{};
    };
    for (int64_t step = 0; step < steps_; step += kRunUnit) {
      Sums added_size{}, added_sum{};
      for (int64_t s = step; s < step + kRunUnit; ++s) {
        const Ints codes = first_lanes(quads(token) + s * block_, count);
        added_size = dot(added_size, magnitudes(codes), ones), added_sum = dot(added_sum, ones, codes);
      }
      if (any((Ints)(size + added_size > kLargestSize))) close(step);
      size += added_size, sum += added_sum;
    }
    if (steps_) close(steps_);
#endif
  }

  int64_t steps_, block_;
  Scratch<int32_t> quads_, sums_;
  Scratch<Run> runs_;
};

}  // namespace coquant
