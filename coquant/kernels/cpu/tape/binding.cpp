// `torch.classes.coquant_cpu.Tape`, which coquant/runtime/tape drives. It is private.
#include <ATen/ScalarOps.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/custom_class.h>
#include <torch/library.h>

#include "../arguments.h"
#include "../history.h"

namespace coquant {
namespace {

using Self = const c10::intrusive_ptr<Tape>&;

bool arithmetic(Self, const std::string& name, const Tensor& out, const Tensor& a, const Tensor& b) {
  if (name == "add") return elementwise(out, a, b, std::plus<>());
  if (name == "sub") return elementwise(out, a, b, std::minus<>());
  if (name == "mul") return elementwise(out, a, b, std::multiplies<>());
  if (name == "div") return elementwise(out, a, b, std::divides<>());
  TORCH_CHECK(name == "rsqrt", "coquant: a tape has no step called ", name);
  return elementwise(out, a, b, [](Floats x, Floats) {
    for (int lane = 0; lane < kLanes; ++lane) x[lane] = 1 / std::sqrt(x[lane]);
    return x;
  });
}

// An `out` overload of ATen's, with a tuple of all its arguments.
void call(Self tape, const std::string& name, const std::string& overload, const c10::IValue& arguments) {
  const auto op = c10::Dispatcher::singleton().findSchemaOrThrow(name.c_str(), overload.c_str());
  torch::jit::Stack stack = arguments.toTupleRef().elements().vec();
  for (size_t i = 0; i < stack.size(); ++i) {
    if (stack[i].isTensor()) stack[i] = tape->alias(stack[i].toTensor());
    else if (op.schema().arguments().at(i).type()->kind() == c10::TypeKind::TensorType)
      stack[i] = at::native::wrapped_scalar_tensor(stack[i].toScalar());
  }
  launch("coquant::aten", [op, stack](Inputs) {
    torch::jit::Stack consumed = stack;
    op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), &consumed);
  });
}

// Writes one token's rows [batch, heads, 1, bytes] at the end of a history.
void write_last(Self, const Tensor& history, const Tensor& rows) {
  TORCH_CHECK(rows.dim() == 4, "coquant: rows must be [batch, heads, 1, bytes]");
  const int64_t batch = rows.size(0), heads = rows.size(1), bytes = rows.size(3);
  Arguments in;
  const auto* source = in.exact<uint8_t>(rows, "rows", at::kByte, {batch, heads, 1, bytes});
  launch("coquant::write_last", [=, history = Late(history)](Inputs inputs) {
    const Tensor& target = history(inputs);
    const int64_t length = target.size(2);
    Arguments::check(target, "history", at::kByte, {batch, heads, length, bytes});
    TORCH_CHECK(length > 0 && target.stride(3) == 1, "coquant: the history has no row to write");
    uint8_t* last = target.mutable_data_ptr<uint8_t>() + (length - 1) * target.stride(2);
    for (int64_t i = 0; i < batch * heads; ++i)
      std::memcpy(last + i / heads * target.stride(0) + i % heads * target.stride(1), source + i * bytes, bytes);
  });
}

std::vector<Tensor> lengthen(Self, std::vector<Tensor> histories) {
  for (Tensor& history : histories) history = Room::lengthen(history, 1);
  return histories;
}

void bind(Self tape, const std::vector<MaybeTensor>& inputs) {
  std::vector<Tensor> tensors;
  for (const MaybeTensor& input : inputs) tensors.push_back(input.value_or(Tensor()));
  tape->bind(std::move(tensors));
}

void set_recording(Self tape, bool on) {
  Tape::recording = on ? tape.get() : nullptr;
  ++Tape::epoch;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(coquant_cpu, library) {
  library.class_<Tape>("Tape")
      .def(torch::init<>())
      .def("set_recording", &set_recording)
      .def("note_write", [](Self) { ++Tape::epoch; })
      .def("size", &Tape::size)
      .def("owns", &Tape::owns)
      .def("alias", &Tape::alias)
      .def("buffer_like", [](Self tape, const Tensor& like) {
        return tape->buffer(like.sizes(), like.strides(), like.scalar_type());
      })
      .def("add_input", [](Self tape, const Tensor& placeholder, const MaybeTensor& value) {
        tape->add_input(placeholder, value.value_or(Tensor()));
      })
      .def("copy", [](Self, const Tensor& out, const Tensor& source) { copy_into(out, source); })
      .def("arithmetic", &arithmetic)
      .def("call", &call)
      .def("write_last", &write_last)
      .def("lengthen", &lengthen)
      .def("bind", &bind)
      .def("unbind", &Tape::unbind)
      .def("replay", &Tape::replay);
}

}  // namespace coquant
