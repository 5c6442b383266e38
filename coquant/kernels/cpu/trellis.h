// The formats of trellis codes, which formats/trellis.py defines and formats/packing.py lays out.
// A weight's predecessor has the same bits of the group before, so a parity of path bits is an XOR of
// whole rows, and serves all the weights of a group at once.
#pragma once

#include "formats.h"

namespace coquant {

constexpr int kTrellisMemory = 6;

typedef int8_t SignedBytes __attribute__((vector_size(sizeof(Ints))));
typedef uint32_t Words __attribute__((vector_size(sizeof(Ints))));

// The last row of a group holds its path bits, kPathStride apart.
template <int Rows, int Steps>
struct Trellis {
  static constexpr int kRows = Rows, kSteps = Steps, kBias = kLevelBias;
  static constexpr int kMemory = kTrellisMemory, kPathStride = 8 / Steps;
  static COQUANT_INLINE Ints path(const uint8_t* rows, int delay) { return row_of(rows, Rows - 1 - delay * Rows); }
  static COQUANT_INLINE Ints branches(const uint8_t* rows) { return path(rows, 0) ^ path(rows, 1) ^ path(rows, 6); }
  static COQUANT_INLINE Ints mirrors(const uint8_t* rows) { return path(rows, 2) ^ path(rows, 4); }
};

// For the even fields of Width bits, or the odd ones: each field of `low`, and above it that of `high`.
template <int Width>
COQUANT_INLINE Ints interleaved(Ints low, Ints high, int odd) {
  const Ints swapped = (low >> Width ^ high) & (Width == 1 ? 0x55555555 : 0x33333333);
  return odd ? high ^ swapped : low ^ (Ints)((Words)swapped << Width);
}

// Each byte from `negative` where that of `signs` is, and otherwise from `other`. AVX-512 does the second
// form in two instructions, and its emulation would compile the first a byte at a time.
COQUANT_INLINE Ints by_sign(Ints signs, Ints negative, Ints other) {
  if constexpr (kLanes < 16) return (Ints)((SignedBytes)signs < 0 ? (SignedBytes)negative : (SignedBytes)other);
  else return negative ^ ((negative ^ other) & unless_negative(255, signs));
}

constexpr int biased(int level, bool mirrored) { return (mirrored ? -1 - level : level) + kLevelBias; }

struct TrellisTwos : Trellis<1, 4> {
  static constexpr int kLevels[] = {-31, 3, -10, 17};
  static constexpr NibbleTable kTable = nibble_table([](int n) { return biased(kLevels[n & 3], n & 8); });
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    return by_nibble(kTable, interleaved<2>(branches(rows), mirrors(rows), s % 2), s / 2);
  }
};

// A weight's nibble takes one half from the row of its lower bits, and the other from its two parities.
struct TrellisThrees : Trellis<3, 8> {
  static constexpr int kLevels[] = {-32, -10, 1, 12, -17, -4, 6, 22};
  static constexpr NibbleTable kTables[] = {
      nibble_table([](int n) { return biased(kLevels[n & 7], n & 8); }),
      nibble_table([](int n) { return biased(kLevels[4 * (n & 1) + (n >> 2)], n & 2); })};
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    const Ints parities = interleaved<1>(branches(rows), mirrors(rows), s / 4), plain = row_of(rows, s / 4);
    const Ints swapped = (parities ^ plain) & 0x33333333;
    return by_nibble(kTables[s % 2], (s % 2 ? plain : parities) ^ swapped, s / 2 % 2);
  }
};

// With the bias, a level's mirror image is the level with its six bits flipped.
struct TrellisFours : Trellis<1, 2> {
  static constexpr int kLevels[] = {-31, -16, -9, -4, 0, 4, 10, 17, -21, -12, -6, -2, 2, 7, 13, 24};
  static constexpr NibbleTable kMirrored = nibble_table([](int n) { return biased(kLevels[n], true); });
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    const Ints signs = (Ints)((Words)mirrors(rows) << 4 * (1 - s));
    return by_nibble(kMirrored, branches(rows), s) ^ unless_negative(63, signs);
  }
};

struct TrellisFives : Trellis<5, 8> {
  static constexpr NibbleTable kTables[] = {
      level_table({-32, -20, -13, -10, -8, -6, -4, -2, 0, 2, 4, 6, 8, 11, 14, 21}),
      level_table({-24, -16, -11, -9, -7, -5, -3, -1, 1, 3, 5, 7, 9, 13, 17, 26})};
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    const auto half = [&](int top) { return by_nibble(kTables[top], row_of(rows, s / 2), s % 2); };
    const Ints levels = by_sign((Ints)((Words)branches(rows) << (7 - s)), half(1), half(0));
    return levels ^ by_nibble(Fives::kFlips[s % 4], mirrors(rows), s / 4);
  }
};

constexpr bool is_trellis_width(int64_t bits) { return 2 <= bits && bits <= 5; }

template <class Body>
COQUANT_INLINE auto with_trellis_format(int bits, Body body) {
  switch (bits) {
    case 2: return body(TrellisTwos{});
    case 3: return body(TrellisThrees{});
    case 4: return body(TrellisFours{});
    default: return body(TrellisFives{});
  }
}

}  // namespace coquant
