// Tensors in, checked pointers out. No kernel sees memory that has not passed through here.
#pragma once

#include "dense.h"
#include "reals.h"
#include "replay/elementwise.h"

namespace coquant {

// `tensor` itself if it can be, or else a contiguous copy.
inline Tensor converted(const Tensor& tensor, Dtype dtype, bool contiguous = false) {
  if (tensor.dtype() == dtype && (!contiguous || tensor.is_contiguous())) return tensor;
  const Tensor copy = new_result(tensor.sizes(), dtype);
  copy_into(copy, tensor);
  return copy;
}

inline Tensor contiguous(const Tensor& tensor) { return converted(tensor, tensor.dtype(), true); }

inline Tensor as_float(const Tensor& tensor, const char* name) {
  const Dtype dtype = tensor.dtype();
  const bool real = dtype == kFloat || dtype == kBFloat16 || dtype == kHalf || dtype == kDouble;
  COQUANT_CHECK(tensor.is_cpu() && real, name, " must be a floating-point CPU tensor, got ", tensor);
  return converted(tensor, kFloat);
}

// A tensor shaped like `like`, but for its last dimension.
inline Tensor empty_rows(const Tensor& like, int64_t width, Dtype dtype) {
  Shape sizes = like.sizes().shape();
  sizes.back() = width;
  return new_result(sizes, dtype);
}

// The distance between the rows of [..., width], if each is contiguous and they are evenly spaced.
inline std::optional<int64_t> row_stride(const Tensor& tensor) {
  if (tensor.size(-1) > 1 && tensor.stride(-1) != 1) return {};
  int64_t stride = 0, rows = 1;
  for (int64_t axis = tensor.dim() - 2; axis >= 0; rows *= tensor.size(axis--)) {
    if (rows == 1) stride = tensor.stride(axis);
    else if (tensor.size(axis) > 1 && tensor.stride(axis) != rows * stride) return {};
  }
  return stride;
}

inline void check_bits(int64_t low_bits, int64_t high_bits) {
  COQUANT_CHECK(2 <= low_bits && low_bits <= 8 && 2 <= high_bits && high_bits <= 8,
                "bits must be from 2 to 8, got ", low_bits, " and ", high_bits);
}

inline void check_split(int64_t width, int64_t high) {
  constexpr int64_t kWidest = 1 << 16;  // 255 × 127 × this fits the 32-bit sums
  COQUANT_CHECK(0 <= high && high < width && width <= kWidest, "need 0 <= high < width <= ",
                kWidest, ", got high ", high, " and width ", width);
}

// Keeps memory alive for the length of one call, or of the plan that records it.
class Arguments {
 public:
  Arguments() { kept_.reserve(16); }

  template <class T>
  const T* exact(const MaybeTensor& tensor, const char* name, Dtype dtype,
                 Sizes shape) {
    if (!tensor) return nullptr;
    check(*tensor, name, dtype, shape);
    return keep<T>(contiguous(*tensor));
  }

  const float* floats(const MaybeTensor& tensor, const char* name, Sizes shape) {
    return tensor ? exact<float>(as_float(*tensor, name), name, kFloat, shape) : nullptr;
  }

  // [..., width] as rows; a slice of a wider matrix is not copied.
  Reals rows(const Tensor& tensor, const char* name) {
    const bool bfloat16 = tensor.is_cpu() && tensor.dtype() == kBFloat16;
    const Tensor values = bfloat16 ? tensor : as_float(tensor, name);
    const int64_t width = values.size(-1);
    const auto reals = [&](const Tensor& matrix, int64_t stride) {
      return Reals{const_cast<void*>(keep<void>(matrix)), stride, bfloat16};
    };
    if (values.is_contiguous()) return reals(values, width);
    const std::optional<int64_t> stride = row_stride(values);
    return stride ? reals(values, *stride) : reals(contiguous(values), width);
  }

  template <class T>
  const T* keep(const Tensor& tensor) {
    if (Plan::recording) Plan::recording->keep(tensor);
    return static_cast<const T*>(kept_.emplace_back(tensor).data());
  }

  template <class T>
  T* result(const Tensor& tensor) {
    keep<T>(tensor);
    return static_cast<T*>(tensor.mutable_data());
  }

  static void check(const Tensor& tensor, const char* name, Dtype dtype,
                    Sizes shape) {
    COQUANT_CHECK(tensor.is_cpu() && tensor.dtype() == dtype && tensor.sizes() == shape,
                  name, " must be a CPU tensor, ", dtype, " of shape ", shape, ", got ", tensor);
  }

 private:
  std::vector<Tensor> kept_;
};

}  // namespace coquant
