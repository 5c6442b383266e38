// One key or value as a row of the cache. A packed row holds low codes, high codes, then (step,
// offset) twice, in bf16; formats/cache_layout.py defines it. A float row holds the values as they are.
#pragma once

#include "bfloat16.h"
#include "rounding.h"

namespace coquant {

enum class RowFormat { kPacked, kBFloat16, kHalf, kFloat };

struct HeadLayout {
  int64_t width, high;
  bool nibbles;  // byte j then holds low codes j and j + low_bytes
  RowFormat format = RowFormat::kPacked;
  bool packed() const { return format == RowFormat::kPacked; }
  int64_t low() const { return width - high; }
  int64_t low_bytes() const { return nibbles ? ceil_div(low(), 2) : low(); }
  int64_t bytes() const { return packed() ? low_bytes() + high + 8 : width * (format == RowFormat::kFloat ? 4 : 2); }
};

struct HeadTransforms {  // float rows have no means and no bases
  HeadLayout layout;
  const float* means;  // [heads, width]
  const Half* bases;   // [heads, width, width]: z = (x - mean) · basis
  const float* mean(int64_t head) const { return means + head * layout.width; }
  Rows<const Half> basis(int64_t head) const {
    return {bases + head * layout.width * layout.width, layout.width};
  }
};

inline void quantize_head_part(const float* z, int64_t width, int bits, float clip, uint8_t* codes,
                               uint8_t* grid) {
  const Range range = range_of(z, width);
  const float top = (1 << bits) - 1;
  const Reals step{grid, 0, true}, offset{grid + 2, 0, true};  // each a bfloat16
  step.put(0, 0, splat((range.most - range.least) * clip / top), 1);
  offset.put(0, 0, splat(range.least * clip), 1);
  round_to_bytes(z, width, offset.first(), step.first(), 0, top, codes);
}

// x [tokens, width] of one head -> packed [tokens, bytes]
inline void pack_head(const HeadTransforms& transforms, int64_t head, Rows<const float> x,
                      int64_t tokens, int low_bits, int high_bits, float clip, uint8_t* packed) {
  const HeadLayout& layout = transforms.layout;
  const int64_t width = layout.width, low = layout.low(), low_bytes = layout.low_bytes();
  const Scratch<float> memory(2 * tokens * width);
  const Scratch<uint8_t> codes(low + 1);
  const Rows<float> centred{memory.get(), width}, z = centred.from(tokens);
  for (int64_t i = 0; i < tokens; ++i)
    for (int64_t k = 0; k < width; ++k) centred[i][k] = x[i][k] - transforms.mean(head)[k];
  std::fill_n(z.data, tokens * width, 0.f);
  accumulate(centred, tokens, transforms.basis(head), width, width, z);
  codes.get()[low] = 0;
  for (int64_t i = 0; i < tokens; ++i, packed += layout.bytes()) {
    uint8_t* grids = packed + low_bytes + layout.high;
    quantize_head_part(z[i], low, low_bits, clip, layout.nibbles ? codes.get() : packed, grids);
    quantize_head_part(z[i] + low, layout.high, high_bits, 1, packed + low_bytes, grids + 4);
    if (layout.nibbles)
      for (int64_t j = 0; j < low_bytes; ++j)
        packed[j] = codes.get()[j] | codes.get()[j + low_bytes] << 4;
  }
}

// Whole vectors only: it may read kLanes bytes past the row, and write kLanes floats past z.
COQUANT_INLINE void unpack_row(const HeadLayout layout, const uint8_t* row, float* z) {
  const int64_t low_bytes = layout.low_bytes();
  const auto expand = [&](const uint8_t* codes, int64_t count, int part, float* out, auto select) {
    const uint32_t grid = read<uint32_t>(row + low_bytes + layout.high + 4 * part);
    const Ints both = Ints{} + int32_t(grid);
    const Floats step = (Floats)(both << 16), offset = (Floats)(both & -65536);
    for (int64_t k = 0; k < count; k += kLanes)
      write(out + k, to_floats(select(widen(codes + k))) * step + offset);
  };
  const auto whole = [](Ints bytes) { return bytes; };
  if (layout.nibbles) {
    expand(row, low_bytes, 0, z, [](Ints bytes) { return bytes & 15; });
    expand(row, low_bytes, 0, z + low_bytes, [](Ints bytes) { return bytes >> 4; });
  } else {
    expand(row, low_bytes, 0, z, whole);
  }
  expand(row + low_bytes, layout.high, 1, z + layout.low(), whole);
}

// Calls `use` with `count` rows, in a type that `dots` and `accumulate` take. Float rows are read
// where they lie, and packed ones are unpacked into `tile`.
template <class Use>
void with_tile(const HeadLayout layout, Rows<const uint8_t> rows, int64_t count, Rows<float> tile, const Use& use) {
  const auto as = [&]<class T>(T) { use(Rows<const T>{(const T*)rows.data, rows.stride / int64_t{sizeof(T)}}); };
  switch (layout.format) {
    case RowFormat::kBFloat16: return as(BFloat16{});
    case RowFormat::kHalf: return as(Half{});
    case RowFormat::kFloat: return as(float{});
    case RowFormat::kPacked: break;
  }
  for (int64_t i = 0; i < count; ++i) {
    __builtin_prefetch(rows[i] + 1024);
    unpack_row(layout, rows[i], tile[i]);
  }
  use(Rows<const float>(tile));
}

// Where a sequence's rows lie in a buffer `[pages, heads, page size, row]`. Without a block table,
// each sequence has one page, which is its own place in the batch.
struct Pages {
  const int32_t* table;  // [batch, width], or null
  int64_t width, size;
  int64_t capacity() const { return table ? width * size : size; }
  int64_t page(int64_t sequence, int64_t row) const { return table ? table[sequence * width + row / size] : sequence; }
  int64_t offset(int64_t row) const { return row % size; }
};

}  // namespace coquant
