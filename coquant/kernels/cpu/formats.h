// The stored widths of scalar codes. formats/packing.py describes the layouts: a tile is 16 outputs,
// and each of its 64-byte rows gives every output 4 bytes, which is one step of a byte dot product.
#pragma once

#include <array>

#include "simd.h"

namespace coquant {

constexpr int kTile = 16, kRowBytes = 64;
constexpr int kLevelBias = 32;  // below 8 bits, a level lies in [-32, 31], and is multiplied with this added

// What a nibble stands for, once for each 16 bytes of a vector.
using NibbleTable = std::array<uint8_t, sizeof(Ints)>;

template <class Entry>
constexpr NibbleTable nibble_table(Entry entry) {
  NibbleTable table{};
  for (size_t i = 0; i < table.size(); ++i) table[i] = entry(i % 16);
  return table;
}

// By the nibble's field that starts at bit `first` and indexes `levels`.
template <int Count>
constexpr NibbleTable level_table(const int (&levels)[Count], int first = 0) {
  return nibble_table([&](int nibble) { return levels[(nibble >> first) % Count] + kLevelBias; });
}

COQUANT_INLINE Ints row_of(const uint8_t* rows, int row) { return read<Ints>(rows + row * kRowBytes); }

COQUANT_INLINE Ints by_nibble(const NibbleTable& table, Ints bytes, int half) {
  return lookup(read<Ints>(table.data()), bytes >> 4 * half & 0x0f0f0f0f);
}

// A format turns kRows stored rows into kSteps vectors of bytes, each byte a level plus kBias.
struct Twos {
  static constexpr int kRows = 1, kSteps = 4, kBias = kLevelBias;
  static constexpr int kLevels[] = {-32, -11, 10, 31};
  static constexpr NibbleTable kTables[] = {level_table(kLevels), level_table(kLevels, 2)};
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    return by_nibble(kTables[s % 2], row_of(rows, 0), s / 2);
  }
};

struct Threes {
  static constexpr int kRows = 3, kSteps = 8, kBias = kLevelBias;
  static constexpr NibbleTable kTable = level_table({-29, -18, -10, -3, 4, 11, 19, 30});
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    if (s < 6) return by_nibble(kTable, row_of(rows, s / 2), s % 2);
    const auto top = [&](int r) { return row_of(rows, r) >> (3 - r) & 0x11111111 << r; };
    return by_nibble(kTable, top(0) | top(1) | top(2), s % 2);
  }
};

struct Nibbles {
  static constexpr int kRows = 1, kSteps = 2, kBias = kLevelBias;
  static constexpr NibbleTable kTable =
      level_table({-32, -24, -19, -15, -11, -8, -5, -2, 1, 4, 7, 10, 14, 18, 23, 31});
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) { return by_nibble(kTable, row_of(rows, 0), s); }
};

// With the bias, -1 - m is m with its six bits flipped.
constexpr NibbleTable flip_table(int bit) {
  return nibble_table([=](int signs) { return signs >> bit & 1 ? 63 : 0; });
}

struct Fives {
  static constexpr int kRows = 5, kSteps = 8, kBias = kLevelBias;
  static constexpr NibbleTable kTable = level_table({0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 13, 15, 18, 22});
  static constexpr NibbleTable kFlips[] = {flip_table(0), flip_table(1), flip_table(2), flip_table(3)};
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    return by_nibble(kTable, row_of(rows, s / 2), s % 2) ^ by_nibble(kFlips[s % 4], row_of(rows, 4), s / 4);
  }
};

struct Sixes {
  static constexpr int kRows = 3, kSteps = 4, kBias = kLevelBias;
  static COQUANT_INLINE Ints step(const uint8_t* rows, int s) {
    if (s < 3) return row_of(rows, s) & 0x3f3f3f3f;
    const auto top = [&](int r) { return row_of(rows, r) >> (6 - 2 * r) & 0x03030303 << 2 * r; };
    return top(0) | top(1) | top(2);
  }
};

struct Bytes {
  static constexpr int kRows = 1, kSteps = 1, kBias = kSignedBytes ? 0 : 128;
  static COQUANT_INLINE Ints step(const uint8_t* rows, int) {
    return row_of(rows, 0) ^ int32_t(kBias * 0x01010101u);
  }
};

// Calls `body` with the format of a stored width.
template <class Body>
COQUANT_INLINE auto with_format(int bits, Body body) {
  switch (bits) {
    case 2: return body(Twos{});
    case 3: return body(Threes{});
    case 4: return body(Nibbles{});
    case 5: return body(Fives{});
    case 6: return body(Sixes{});
    default: return body(Bytes{});
  }
}

constexpr int kMostSteps = 8;  // in any format's group

constexpr bool is_stored_width(int64_t bits) { return 2 <= bits && bits <= 8 && bits != 7; }

inline int64_t packed_rows(int64_t width, int bits) {
  return with_format(bits, [=]<class Format>(Format) { return ceil_div(width, 4 * Format::kSteps) * Format::kRows; });
}

// The width below 8 bits at which `rows` hold `width` inputs with no padding, or 0.
inline int unpadded_bits(int64_t rows, int64_t width) {
  for (int bits = 2; bits <= 6; ++bits)
    if (32 * rows == bits * width && rows == packed_rows(width, bits)) return bits;
  return 0;
}

}  // namespace coquant
