// The compiler's vector types, at the width of the instruction set.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

#define COQUANT_INLINE inline __attribute__((always_inline))
#define COQUANT_UNROLL _Pragma("GCC unroll 16")

namespace coquant {

#if defined(__aarch64__)
constexpr int kLanes = 4, kRegisters = 32;
#elif defined(COQUANT_AVX512)
constexpr int kLanes = 16, kRegisters = 32;
#else
constexpr int kLanes = 8, kRegisters = 16;
#endif

typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef uint16_t Shorts __attribute__((vector_size(4 * kLanes)));
typedef uint8_t LaneBytes __attribute__((vector_size(kLanes)));
typedef float Quad __attribute__((vector_size(16)));

struct Half {
  uint16_t bits;
};

constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

template <class V>
COQUANT_INLINE V read(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class V>
COQUANT_INLINE void write(void* to, V value) {
  std::memcpy(to, &value, sizeof value);
}

COQUANT_INLINE Floats splat(float value) { return value - Floats{}; }
COQUANT_INLINE Floats to_floats(Ints value) { return __builtin_convertvector(value, Floats); }

COQUANT_INLINE Ints lane_numbers() {
  static constexpr int32_t numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return read<Ints>(numbers);
}

}  // namespace coquant
