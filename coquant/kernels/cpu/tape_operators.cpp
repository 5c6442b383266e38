// Private operators for deploy/tape.py: they record and replay a tape, and supply the small
// steps that a block takes between its kernels.
#include <ATen/Dispatch.h>
#include <ATen/EmptyTensor.h>
#include <ATen/ops/from_blob.h>
#include <torch/library.h>

#include "arguments.h"

namespace coquant {
namespace {

// A plain loop where it can be: for a few values, `copy_` spends its time setting up.
void copy_floats(const Tensor& to, const Tensor& from) {
  if (!from.is_cpu() || !from.is_contiguous() || !to.is_contiguous() || from.sizes() != to.sizes())
    return (void)to.copy_(from.detach());
  AT_DISPATCH_FLOATING_TYPES_AND2(at::kHalf, at::kBFloat16, from.scalar_type(), "copy_floats", [&] {
    const scalar_t* source = from.const_data_ptr<scalar_t>();
    AT_DISPATCH_FLOATING_TYPES_AND2(at::kHalf, at::kBFloat16, to.scalar_type(), "copy_floats", [&] {
      std::transform(source, source + from.numel(), to.mutable_data_ptr<scalar_t>(),
                     [](float value) { return scalar_t(value); });
    });
  });
}

void delete_tape(void* tape) { delete static_cast<Tape*>(tape); }

void begin(Inputs examples) {
  TORCH_CHECK(!Tape::recording, "coquant: this thread is already recording");
  Tape::recording = new Tape(examples);
}

// The tape, owned by an empty tensor: that is the cheapest thing to pass from Python.
Tensor end(const MaybeTensor& result) {
  TORCH_CHECK(Tape::recording, "coquant: this thread is not recording");
  Tape* tape = std::exchange(Tape::recording, nullptr);
  tape->close(result.value_or(Tensor()));
  return at::for_blob(tape, {0}).context(tape, delete_tape).options(at::kByte).make_tensor();
}

// Returns a copy of the tape's result, if it has one, in the first input's dtype.
MaybeTensor replay(const Tensor& owner, Inputs inputs) {
  const Tape* tape = owner.storage().data_ptr().cast_context<Tape>(delete_tape);
  TORCH_CHECK(tape, "coquant: this tensor holds no tape");
  const Tensor& result = tape->replay(inputs);
  if (!result.defined()) return {};
  const Tensor copy = at::detail::empty_cpu(result.sizes(), inputs.front().scalar_type());
  copy_floats(copy, result);
  return copy;
}

// Copies an input into the float buffer that the later steps are bound to.
void fetch(const Tensor& buffer, const Tensor& input) {
  launch("coquant::fetch", [buffer, input = Late(input)](Inputs inputs) { copy_floats(buffer, input(inputs)); });
}

// Writes one token's rows [batch, heads, 1, bytes] at the end of a history.
void append(const Tensor& history, const Tensor& rows) {
  TORCH_CHECK(rows.dim() == 4, "coquant: rows must be [batch, heads, 1, bytes]");
  const int64_t batch = rows.size(0), heads = rows.size(1), bytes = rows.size(3);
  Arguments in;
  const auto* source = in.exact<uint8_t>(rows, "rows", at::kByte, {batch, heads, 1, bytes});
  launch("coquant::append", [=, history = Late(history)](Inputs inputs) {
    const Tensor& target = history(inputs);
    const int64_t length = target.size(2);
    Arguments::check(target, "history", at::kByte, {batch, heads, length, bytes});
    TORCH_CHECK(length > 0 && target.stride(3) == 1, "coquant: the history has no row to write");
    uint8_t* last = target.mutable_data_ptr<uint8_t>() + (length - 1) * target.stride(2);
    for (int64_t i = 0; i < batch * heads; ++i)
      std::memcpy(last + i / heads * target.stride(0) + i % heads * target.stride(1), source + i * bytes, bytes);
  });
}

// out = join(a, b) on floats of up to four dimensions, with broadcasting.
template <class Join>
void elementwise(const Tensor& out, const Tensor& a, const Tensor& b) {
  TORCH_CHECK(out.dim() <= 4, "coquant: at most four dimensions");
  at::DimVector shape(4 - out.dim(), 1);
  shape.append(out.sizes().begin(), out.sizes().end());
  struct Operand {
    float* data;
    int64_t strides[4];
    float* row(int64_t i, int64_t j, int64_t k) const {
      return data + i * strides[0] + j * strides[1] + k * strides[2];
    }
  };
  Arguments in;
  const auto operand = [&](const Tensor& tensor) {
    const Tensor full = tensor.expand(shape);
    Arguments::check(full, "an operand", at::kFloat, shape);
    return Operand{in.result<float>(full), {full.stride(0), full.stride(1), full.stride(2), full.stride(3)}};
  };
  launch("coquant::elementwise", [shape, z = operand(out), x = operand(a), y = operand(b)](Inputs) {
    const int64_t width = shape[3], dz = z.strides[3], dx = x.strides[3], dy = y.strides[3];
    for (int64_t i = 0; i < shape[0]; ++i)
      for (int64_t j = 0; j < shape[1]; ++j)
        for (int64_t k = 0; k < shape[2]; ++k) {
          float* to = z.row(i, j, k);
          const float *left = x.row(i, j, k), *right = y.row(i, j, k);
          int64_t n = 0;
          for (; dz == 1 && dx == 1 && dy <= 1 && n + kLanes <= width; n += kLanes)
            write(to + n, Join()(load(left + n), dy ? load(right + n) : splat(*right)));
          for (; n < width; ++n) to[n * dz] = Join()(left[n * dx], right[n * dy]);
        }
  });
}

}  // namespace

TORCH_LIBRARY(coquant_tape, library) {
  library.def("begin(Tensor[] examples) -> ()", begin);
  library.def("end(Tensor? result) -> Tensor", end);
  library.def("replay(Tensor tape, Tensor[] inputs) -> Tensor?", replay);
  library.def("fetch(Tensor(a!) buffer, Tensor input) -> ()", fetch);
  library.def("append(Tensor(a!) history, Tensor rows) -> ()");
  library.def("add(Tensor(a!) out, Tensor a, Tensor b) -> ()", elementwise<std::plus<>>);
  library.def("multiply(Tensor(a!) out, Tensor a, Tensor b) -> ()", elementwise<std::multiplies<>>);
}

TORCH_LIBRARY_IMPL(coquant_tape, CPU, library) { library.impl("append", append); }

}  // namespace coquant
