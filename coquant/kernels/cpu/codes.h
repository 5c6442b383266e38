// One subspace of a packed weight, and the walk over its groups of rows.
#pragma once

#include "trellis.h"

namespace coquant {

struct Codes {
  const uint8_t* data;
  int64_t rows;  // per tile
  int bits;      // a stored width; 0 once unpacked
  bool trellis = false;
  Codes from(int64_t tile) const { return {data + tile * rows * kRowBytes, rows, bits, trellis}; }
};

template <class Body>
COQUANT_INLINE auto with_format(Codes w, Body body) {
  return w.trellis ? with_trellis_format(w.bits, body) : with_format(w.bits, body);
}

struct Stretch {  // of consecutive groups, in the first of some tiles
  const uint8_t *begin, *end;
  int64_t tile_bytes;  // from there to the next tile
};

// The groups of Tiles tiles, as stretches in which `Format::step` may read any group.
template <class Format, int Tiles>
struct Groups : std::array<Stretch, 1> {
  explicit Groups(Codes w) : array{{{w.data, w.from(1).data, w.rows * kRowBytes}}} {}
};

// A trellis looks back by kMemory groups. Before the first group come the last ones again, one path bit
// further down, so the first stretch is a copy that has those in front of it.
template <class Format, int Tiles>
  requires(Format::kMemory > 0)
struct Groups<Format, Tiles> : std::array<Stretch, 2> {
  static constexpr int64_t kGroupBytes = Format::kRows * kRowBytes, kHeadBytes = Format::kMemory * kGroupBytes;

  COQUANT_INLINE explicit Groups(Codes w) {
    const int64_t tile_bytes = w.rows * kRowBytes, head_bytes = std::min(tile_bytes, kHeadBytes);
    for (int tile = 0; tile < Tiles && tile_bytes; ++tile) {
      const uint8_t* rows = w.from(tile).data;
      uint8_t* head = copies_[tile] + kHeadBytes;
      const bool whole = __builtin_expect(head_bytes == kHeadBytes, 1);
      if (whole) {
        COQUANT_UNROLL for (int64_t byte = 0; byte < kHeadBytes; byte += sizeof(Words))
          write(head + byte, read<Words>(rows + byte));
      } else std::memcpy(head, rows, head_bytes);
      const uint8_t* end = (whole ? rows : head) + tile_bytes;  // a short tile goes round more than once
      COQUANT_UNROLL for (int64_t row = -kRowBytes; row >= -kHeadBytes; row -= kGroupBytes) {
        for (int64_t byte = row; byte < row + kRowBytes; byte += sizeof(Words))
          write(head + byte, read<Words>(end + byte) << Format::kPathStride);
        __builtin_prefetch(rows + (Tiles + 1) * tile_bytes + row);  // for the next call
      }
    }
    (*this)[0] = {copies_[0] + kHeadBytes, copies_[0] + kHeadBytes + head_bytes, sizeof copies_[0]};
    (*this)[1] = {w.data + head_bytes, w.data + tile_bytes, tile_bytes};
  }
  Groups(const Groups&) = delete;

 private:
  alignas(kRowBytes) uint8_t copies_[Tiles][2 * kHeadBytes];
};

}  // namespace coquant
