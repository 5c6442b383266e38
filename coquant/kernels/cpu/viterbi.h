// Finds the path through the trellis that is nearest to some targets, as kernels/viterbi.py defines it.
// Each lane of a vector searches for one output.
#pragma once

#include "scratch.h"
#include "threads.h"
#include "trellis.h"

namespace coquant {

struct Viterbi {
  const float* targets;  // [length, outputs]
  const int32_t* starts;  // [outputs]: the last path bits, the newest lowest
  const float* levels;   // [4, choices], by subset
  int64_t length, kept, outputs, choices;
  int32_t* picks;        // [kept, outputs]: indices into the levels
  int32_t* ends;         // [outputs]: the states after those

  void run() const {
    share_out(ceil_div(outputs, kLanes), 8, [&](int64_t begin, int64_t end) {
      const Scratch<Step> steps(length);
      for (int64_t vector = begin; vector < end; ++vector) search(vector * kLanes, steps.get());
    });
  }

 private:
  static constexpr int kStates = 1 << kTrellisMemory;

  struct Step {
    Ints nearest[4];            // of each subset's levels
    Words oldest[kStates / 32];  // bit s: the path bit that the best way into state s has just dropped
  };

  // `window` is a state with the dropped bit above it.
  template <class T>
  static constexpr T subset(T window) {
    return 2 * ((window >> 2 ^ window >> 4) & 1) + ((window ^ window >> 1 ^ window >> 6) & 1);
  }

  void search(int64_t first, Step* steps) const {
    const int64_t count = std::min<int64_t>(kLanes, outputs - first);
    Ints state{};
    std::memcpy(&state, starts + first, count * sizeof(int32_t));
    Floats totals[2][kStates];
    for (int s = 0; s < kStates; ++s) totals[0][s] = state == s ? Floats{} : splat(__builtin_inff());
    for (int64_t t = 0; t < length; ++t)
      advance(load(targets + t * outputs + first, count), totals[t % 2], totals[1 - t % 2], steps[t]);

    Floats least = totals[length % 2][0];
    state = Ints{};
    for (int s = 1; s < kStates; ++s) {
      state = totals[length % 2][s] < least ? Ints{} + s : state;
      least = smaller(totals[length % 2][s], least);
    }
    for (int64_t t = length; t-- > 0;) {
      const Step& step = steps[t];
      const Words oldest = (state < 32 ? step.oldest[0] : step.oldest[1]) >> (Words)(state & 31) & 1;
      const Ints window = state | (Ints)oldest << kTrellisMemory, own = subset(window);
      if (t < kept) {
        Ints pick = step.nearest[0];
        for (int other = 1; other < 4; ++other) pick = own == other ? step.nearest[other] : pick;
        std::memcpy(picks + t * outputs + first, &pick, count * sizeof(int32_t));
      }
      if (t == kept - 1) std::memcpy(ends + first, &state, count * sizeof(int32_t));
      state = window >> 1;
    }
  }

  COQUANT_INLINE void advance(Floats target, const Floats* before, Floats* after, Step& step) const {
    Floats costs[4];
    Ints nearest[4];
    COQUANT_UNROLL for (int own = 0; own < 4; ++own) {
      costs[own] = splat(__builtin_inff());
      nearest[own] = Ints{} + int(own * choices);
    }
    for (int choice = 0; choice < choices; ++choice)
      COQUANT_UNROLL for (int own = 0; own < 4; ++own) {
        const int index = own * choices + choice;
        const Floats error = target - levels[index], cost = error * error;
        nearest[own] = cost < costs[own] ? Ints{} + index : nearest[own];
        costs[own] = smaller(cost, costs[own]);
      }
    COQUANT_UNROLL for (int own = 0; own < 4; ++own) step.nearest[own] = nearest[own];
    COQUANT_UNROLL for (int word = 0; word < kStates / 32; ++word) {
      Words oldest{};
      _Pragma("GCC unroll 32") for (int s = 32 * word + 31; s >= 32 * word; --s) {
        const Floats zero = before[s / 2] + costs[subset(s)];
        const Floats one = before[(s + kStates) / 2] + costs[subset(s + kStates)];
        after[s] = smaller(one, zero);
        oldest = oldest + oldest - (Words)(one < zero);
      }
      step.oldest[word] = oldest;
    }
  }
};

}  // namespace coquant
