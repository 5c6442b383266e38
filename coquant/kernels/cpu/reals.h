// A layer's inputs or outputs, read and written where they lie. A float32 copy of a bfloat16
// model's widest activations would be most of a prefill's memory.
#pragma once

#include <bit>

#include "simd.h"

namespace coquant {

struct Reals {
  void* data;
  int64_t stride;
  bool bfloat16;  // or else float32

  Reals from(int64_t column) const { return {(char*)data + column * (bfloat16 ? 2 : 4), stride, bfloat16}; }

  float first() const { return bfloat16 ? std::bit_cast<float>(uint32_t{read<uint16_t>(data)} << 16) : read<float>(data); }

  COQUANT_INLINE Floats get(int64_t row, int64_t column, int64_t count) const {
    const int64_t at = row * stride + column;
    if (!bfloat16) return load((const float*)data + at, count);
    Narrow bits{};
    if (count >= kLanes) bits = read<Narrow>((const uint16_t*)data + at);
    else std::memcpy(&bits, (const uint16_t*)data + at, 2 * count);
    return (Floats)(__builtin_convertvector(bits, Wide) << 16);
  }

  COQUANT_INLINE void put(int64_t row, int64_t column, Floats value, int64_t count) const {
    const int64_t at = row * stride + column;
    if (!bfloat16) return store((float*)data + at, value, count);
    const Narrow rounded = __builtin_convertvector(narrowed(value), Narrow);
    if (count >= kLanes) write((uint16_t*)data + at, rounded);
    else std::memcpy((uint16_t*)data + at, &rounded, 2 * count);
  }

  static COQUANT_INLINE Floats as_bfloat16(Floats value) { return (Floats)(narrowed(value) << 16); }

 private:
  typedef uint16_t Narrow __attribute__((vector_size(2 * kLanes)));
  typedef uint32_t Wide __attribute__((vector_size(4 * kLanes)));

  // The bits of the nearest bfloat16, with ties to even.
  static COQUANT_INLINE Wide narrowed(Floats value) {
    const Wide bits = (Wide)value;
    return value == value ? (bits + 0x7fff + (bits >> 16 & 1)) >> 16 : Wide{} + 0x7fc0;
  }
};

}  // namespace coquant
