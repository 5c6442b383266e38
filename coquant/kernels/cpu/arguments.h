// Tensors in, checked pointers out. No kernel sees memory that has not passed through here.
#pragma once

#include <ATen/TensorUtils.h>
#include <ATen/core/Tensor.h>
#include <c10/util/SmallVector.h>

#include "dense.h"
#include "reals.h"
#include "tape/elementwise.h"

namespace coquant {

using at::Tensor;
using MaybeTensor = std::optional<Tensor>;

inline bool present(const MaybeTensor& tensor) { return tensor && tensor->defined(); }

// `tensor` itself if it can be, or else a contiguous copy.
inline Tensor converted(const Tensor& tensor, at::ScalarType dtype, bool contiguous = false) {
  if (tensor.scalar_type() == dtype && (!contiguous || tensor.is_contiguous())) return tensor;
  const Tensor copy = new_result(tensor.sizes(), dtype);
  copy_into(copy, tensor);
  return copy;
}

inline Tensor contiguous(const Tensor& tensor) { return converted(tensor, tensor.scalar_type(), true); }

inline Tensor as_float(const Tensor& tensor, const char* name) {
  TORCH_CHECK(tensor.is_cpu() && tensor.is_floating_point(), "coquant: ", name,
              " must be a floating-point CPU tensor, got ", tensor.toString());
  return converted(tensor, at::kFloat);
}

// A tensor shaped like `like`, but for its last dimension.
inline Tensor empty_rows(const Tensor& like, int64_t width, at::ScalarType dtype) {
  at::DimVector sizes(like.sizes());
  sizes.back() = width;
  return new_result(sizes, dtype);
}

inline void check_bits(int64_t low_bits, int64_t high_bits) {
  TORCH_CHECK(2 <= low_bits && low_bits <= 8 && 2 <= high_bits && high_bits <= 8,
              "coquant: bits must be from 2 to 8, got ", low_bits, " and ", high_bits);
}

inline void check_split(int64_t width, int64_t high) {
  constexpr int64_t kWidest = 1 << 16;  // 255 × 127 × this fits the 32-bit sums
  TORCH_CHECK(0 <= high && high < width && width <= kWidest, "coquant: need 0 <= high < width <= ",
              kWidest, ", got high ", high, " and width ", width);
}

// Keeps memory alive for the length of one call, or of the tape that records it.
class Arguments {
 public:
  template <class T>
  const T* exact(const MaybeTensor& tensor, const char* name, at::ScalarType dtype,
                 at::IntArrayRef shape) {
    if (!present(tensor)) return nullptr;
    check(*tensor, name, dtype, shape);
    return keep<T>(contiguous(*tensor));
  }

  const float* floats(const MaybeTensor& tensor, const char* name, at::IntArrayRef shape) {
    return present(tensor) ? exact<float>(as_float(*tensor, name), name, at::kFloat, shape) : nullptr;
  }

  // [..., width] as rows; a slice of a wider matrix is not copied.
  Reals rows(const Tensor& tensor, const char* name) {
    const bool bfloat16 = tensor.is_cpu() && tensor.scalar_type() == at::kBFloat16;
    const Tensor values = bfloat16 ? tensor : as_float(tensor, name);
    const int64_t width = values.size(-1);
    const auto reals = [&](const Tensor& matrix, int64_t stride) {
      return Reals{const_cast<void*>(keep<void>(matrix)), stride, bfloat16};
    };
    if (values.is_contiguous()) return reals(values, width);
    const at::DimVector matrix{values.numel() / width, width};
    const auto strides = at::detail::computeStride(values.sizes(), values.strides(), matrix);
    return strides && (*strides)[1] == 1 ? reals(values, (*strides)[0]) : reals(contiguous(values), width);
  }

  template <class T>
  const T* keep(const Tensor& tensor) {
    if (Tape::recording) Tape::recording->keep(tensor);
    return static_cast<const T*>(kept_.emplace_back(tensor).const_data_ptr());
  }

  template <class T>
  T* result(const Tensor& tensor) {
    keep<T>(tensor);
    return static_cast<T*>(tensor.mutable_data_ptr());
  }

  static void check(const Tensor& tensor, const char* name, at::ScalarType dtype,
                    at::IntArrayRef shape) {
    TORCH_CHECK(tensor.is_cpu() && tensor.scalar_type() == dtype && tensor.sizes() == shape,
                "coquant: ", name, " must be a CPU ", dtype, " tensor of shape ", shape, ", got ",
                tensor.toString(), " of shape ", tensor.sizes());
  }

 private:
  c10::SmallVector<Tensor, 16> kept_;
};

}  // namespace coquant
