// The small steps between a block's kernels. They give ATen's bits without its set-up, which for
// one token costs more than the arithmetic.
#pragma once

#include <array>

#include "../reals.h"
#include "plan.h"

namespace coquant {

// A float32 or bfloat16 tensor, broadcast to four dimensions.
class Operand {
 public:
  static bool fits(const Tensor& tensor) {
    const bool real = tensor.dtype() == kFloat || tensor.dtype() == kBFloat16;
    return tensor.is_cpu() && real && tensor.dim() <= 4 &&
           (tensor.dim() == 0 || tensor.size(-1) == 1 || tensor.stride(-1) == 1);
  }

  explicit Operand(const Tensor& tensor)
      : values_{const_cast<void*>(tensor.data()), 1, tensor.dtype() == kBFloat16} {
    if (Plan::recording) Plan::recording->keep(tensor);
    std::copy_n(tensor.broadcast_strides(4).begin(), 4, strides_);
  }

  Reals row(int64_t i, int64_t j, int64_t k) const {
    return values_.from(i * strides_[0] + j * strides_[1] + k * strides_[2]);
  }
  bool repeats() const { return strides_[3] == 0; }

 private:
  Reals values_;
  int64_t strides_[4] = {};
};

// Launches out = join(a, b), or returns false for tensors that it does not serve.
template <class Join>
bool elementwise(const Tensor& out, const Tensor& a, const Tensor& b, Join join) {
  constexpr int64_t kLargest = 1 << 17;  // beyond it, ATen's threads pay
  for (const Tensor* tensor : {&out, &a, &b})
    if (!Operand::fits(*tensor) || !tensor->broadcasts_to(out.sizes())) return false;
  if (out.numel() > kLargest) return false;
  std::array<int64_t, 4> shape{1, 1, 1, 1};
  std::copy_backward(out.sizes().begin(), out.sizes().end(), shape.end());
  launch("coquant::elementwise", [shape, join, z = Operand(out), x = Operand(a), y = Operand(b)](const Inputs&) {
    const int64_t width = shape[3];
    const bool same_left = x.repeats(), same_right = y.repeats();
    for (int64_t i = 0; i < shape[0]; ++i)
      for (int64_t j = 0; j < shape[1]; ++j)
        for (int64_t k = 0; k < shape[2] && width; ++k) {
          const Reals to = z.row(i, j, k), left = x.row(i, j, k), right = y.row(i, j, k);
          const Floats first_left = splat(left.first()), first_right = splat(right.first());
          const auto step = [&](int64_t n, int64_t count) __attribute__((always_inline)) {
            to.put(0, n, join(same_left ? first_left : left.get(0, n, count),
                              same_right ? first_right : right.get(0, n, count)), count);
          };
          int64_t n = 0;
          for (; n + kLanes <= width; n += kLanes) step(n, kLanes);
          if (n < width) step(n, width - n);
        }
  });
  return true;
}

inline void copy_now(const Tensor& out, const Tensor& source) {
  const bool alike = source.is_cpu() && out.dtype() == source.dtype() && out.sizes() == source.sizes();
  if (!alike || !out.is_contiguous() || !source.is_contiguous()) out.copy_from(source);
  else if (out.numel()) std::memmove(out.mutable_data(), source.data(), out.nbytes());
}

inline void copy_into(const Tensor& out, const Tensor& source) {
  if (elementwise(out, source, source, [](Floats a, Floats) { return a; })) return;
  launch("coquant::copy", [out = BoundInput(out), source = BoundInput(source.detached())](const Inputs& inputs) {
    copy_now(out(inputs), source(inputs));
  });
}

}  // namespace coquant
