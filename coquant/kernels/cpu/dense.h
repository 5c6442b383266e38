// Two small float products, whose right operand may be stored as int8, fp16 or float.
// A row's result never depends on the rows beside it, so batching changes no bit.
#pragma once

#include <type_traits>

#include "simd.h"

namespace coquant {

template <class T>
struct Rows {
  T* data;
  int64_t stride;
  T* operator[](int64_t row) const { return data + row * stride; }
  Rows from(int64_t row, int64_t column = 0) const { return {(*this)[row] + column, stride}; }
  operator Rows<const T>() const { return {data, stride}; }
};

// Calls body(constant<min(count, Most)>), to pick a register tile at run time.
template <int Most, class Body>
COQUANT_INLINE void with_constant(int64_t count, const Body& body) {
  if constexpr (Most > 1) {
    if (count < Most) return with_constant<Most - 1>(count, body);
  }
  body(std::integral_constant<int, Most>{});
}

// The size, at most `most`, that cuts `count` into the fewest and most even blocks.
constexpr int64_t even_block(int64_t count, int64_t most) {
  return count <= most ? std::max<int64_t>(count, 1) : ceil_div(count, ceil_div(count, most));
}

constexpr int kDenseRows = kRegisters == 32 ? 4 : 3;  // of sums, each four vectors wide

template <int M, class T>
COQUANT_INLINE void dots_tile(Rows<const float> a, Rows<const T> b, int64_t n, int64_t depth,
                              Rows<float> out) {
  const T* columns[4];
  for (int j = 0; j < 4; ++j) columns[j] = b[std::min<int64_t>(j, n - 1)];
  Floats sums[M][4] = {};
  const auto step = [&](int64_t k, int64_t count) __attribute__((always_inline)) {
    if constexpr (sizeof(T) < 4) __builtin_prefetch(b[8] + 4 * k);  // stored rows, two tiles ahead
    Floats left[M];
    COQUANT_UNROLL for (int i = 0; i < M; ++i) left[i] = load(a[i] + k, count);
    COQUANT_UNROLL for (int j = 0; j < 4; ++j) {
      const Floats right = load(columns[j] + k, count);
      COQUANT_UNROLL for (int i = 0; i < M; ++i) sums[i][j] += left[i] * right;
    }
  };
  int64_t k = 0;
  for (; k + kLanes <= depth; k += kLanes) step(k, kLanes);
  if (__builtin_expect(k < depth, 0)) step(k, depth - k);
  COQUANT_UNROLL for (int i = 0; i < M; ++i) {
    const Quad totals = sum_each(sums[i][0], sums[i][1], sums[i][2], sums[i][3]);
    if (n >= 4) write(out[i], totals);
    else for (int j = 0; j < n; ++j) out[i][j] = totals[j];
  }
}

// out[m, n] = a[m, depth] · b[n, depth]ᵀ
template <class T>
void dots(Rows<const float> a, int64_t m, Rows<const T> b, int64_t n, int64_t depth,
          Rows<float> out) {
  for (int64_t i = 0, block = even_block(m, kDenseRows); i < m; i += block)
    with_constant<kDenseRows>(std::min(block, m - i), [&](auto rows) {
      for (int64_t j = 0; j < n; j += 4)
        dots_tile<rows()>(a.from(i), b.from(j), n - j, depth, out.from(i, j));
    });
}

template <int M, int Vectors, class T>
COQUANT_INLINE void accumulate_tile(Rows<const float> a, Rows<const T> b, int64_t depth,
                                    int64_t count, Rows<float> out) {
  Floats sums[M][Vectors];
  COQUANT_UNROLL for (int i = 0; i < M; ++i)
    COQUANT_UNROLL for (int j = 0; j < Vectors; ++j) sums[i][j] = load(out[i] + j * kLanes, count);
  for (int64_t k = 0; k < depth; ++k) {
    if constexpr (sizeof(T) < 4) __builtin_prefetch(b[k + 16]);  // stored rows
    COQUANT_UNROLL for (int j = 0; j < Vectors; ++j) {
      const Floats right = load(b[k] + j * kLanes, count);
      COQUANT_UNROLL for (int i = 0; i < M; ++i) sums[i][j] += a[i][k] * right;
    }
  }
  COQUANT_UNROLL for (int i = 0; i < M; ++i)
    COQUANT_UNROLL for (int j = 0; j < Vectors; ++j) store(out[i] + j * kLanes, sums[i][j], count);
}

// out[m, n] += a[m, depth] · b[depth, n]
template <class T>
void accumulate(Rows<const float> a, int64_t m, Rows<const T> b, int64_t n, int64_t depth,
                Rows<float> out) {
  int64_t j = 0;
  // A lone row needs more sums than four to hide their latency.
  for (; m == 1 && n - j >= 8 * kLanes; j += 8 * kLanes)
    accumulate_tile<1, 8>(a, b.from(0, j), depth, kLanes, out.from(0, j));
  for (const int64_t block = even_block(m, kDenseRows); j < n;) {
    const bool wide = n - j >= 4 * kLanes;
    for (int64_t i = 0; i < m; i += block)
      with_constant<kDenseRows>(std::min(block, m - i), [&](auto rows) {
        const auto right = b.from(0, j);
        if (wide) accumulate_tile<rows(), 4>(a.from(i), right, depth, kLanes, out.from(i, j));
        else accumulate_tile<rows(), 1>(a.from(i), right, depth, n - j, out.from(i, j));
      });
    j += wide ? 4 * kLanes : kLanes;
  }
}

}  // namespace coquant
