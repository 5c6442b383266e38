// The tape's operators in `torch.ops.coquant_cpu`, for runtime/tape/native.py. They are private.
#include "../arguments.h"
#include "../history.h"
#include "aten_call.h"

namespace coquant {
namespace {

// Python holds a tape as a tensor, which frees it.
Tensor new_tape() {
  auto tape = std::make_unique<Tape>();
  void* address = tape.get();
  return Registry<Tape>::adopt(std::move(tape), address, 1, kByte);
}

Tape& tape_of(const Tensor& handle) {
  Tape* tape = Registry<Tape>::find(handle);
  COQUANT_CHECK(tape, "this tensor stands for no tape");
  return *tape;
}

void set_recording(const MaybeTensor& tape) {
  Tape::recording = tape ? &tape_of(*tape) : nullptr;
  ++Tape::epoch;
}

void note_write() { ++Tape::epoch; }
int64_t size(const Tensor& tape) { return tape_of(tape).size(); }
bool owns(const Tensor& tape, const Tensor& tensor) { return tape_of(tape).owns(tensor); }
Tensor alias(const Tensor& tape, const Tensor& tensor) { return tape_of(tape).alias(tensor); }

Tensor buffer_like(const Tensor& tape, const Tensor& like) {
  return tape_of(tape).buffer(like.sizes(), like.strides(), like.dtype());
}

bool arithmetic(const std::string& name, const Tensor& out, const Tensor& a, const Tensor& b) {
  if (name == "add") return elementwise(out, a, b, std::plus<>());
  if (name == "sub") return elementwise(out, a, b, std::minus<>());
  if (name == "mul") return elementwise(out, a, b, std::multiplies<>());
  if (name == "div") return elementwise(out, a, b, std::divides<>());
  COQUANT_CHECK(name == "rsqrt", "a tape has no step called ", name);
  return elementwise(out, a, b, [](Floats x, Floats) {
    for (int lane = 0; lane < kLanes; ++lane) x[lane] = 1 / std::sqrt(x[lane]);
    return x;
  });
}

void call(const Tensor& tape, const std::string& name, const std::string& overload, const std::string& kinds,
          std::vector<Tensor> tensors, const Shape& integers, const std::vector<double>& floats,
          const std::vector<std::string>& strings) {
  for (Tensor& tensor : tensors) tensor = alias(tape, tensor);
  const AtenCall call(name, overload, {kinds, tensors, integers, floats, strings});
  launch("coquant::aten", [call](const Inputs&) { call(); });
}

// No Scalar passes through the dispatcher's stable interface, but the two commonest operators that
// take one have functions of their own: a + number * b and, without b, a ** number.
void add_or_power(const Tensor& tape, const Tensor& out, const Tensor& a, const MaybeTensor& b, double number) {
  using namespace stable;
  launch("coquant::aten",
         [number, out = alias(tape, out), a = alias(tape, a), b = b ? alias(tape, *b) : Tensor()](const Inputs&) {
           copy_now(out, Tensor(b.defined() ? ask<Handle>(aoti_torch_cpu_add_Tensor, a.handle(), b.handle(), number)
                                            : ask<Handle>(aoti_torch_cpu_pow_Tensor_Scalar, a.handle(), number)));
         });
}

// Writes one token's rows [batch, heads, 1, bytes] at the end of a history.
void write_last(const Tensor& history, const Tensor& rows) {
  COQUANT_CHECK(rows.dim() == 4, "rows must be [batch, heads, 1, bytes]");
  const int64_t batch = rows.size(0), heads = rows.size(1), bytes = rows.size(3);
  Arguments in;
  const auto* source = in.exact<uint8_t>(rows, "rows", kByte, {batch, heads, 1, bytes});
  launch("coquant::write_last", [=, history = Late(history)](const Inputs& inputs) {
    const Tensor& target = history(inputs);
    const int64_t length = target.size(2);
    Arguments::check(target, "history", kByte, {batch, heads, length, bytes});
    COQUANT_CHECK(length > 0 && target.stride(3) == 1, "the history has no row to write");
    write_last_rows(target, source, 1);
  });
}

void add_input(const Tensor& tape, const Tensor& placeholder, const MaybeTensor& value) {
  tape_of(tape).add_input(placeholder, value.value_or(Tensor()));
}

std::vector<Tensor> lengthen(std::vector<Tensor> histories) {
  for (Tensor& history : histories) history = Room::lengthen(history, 1);
  return histories;
}

void bind(const Tensor& tape, const std::vector<MaybeTensor>& inputs) {
  Inputs tensors;
  for (const MaybeTensor& input : inputs) tensors.push_back(input.value_or(Tensor()));
  tape_of(tape).bind(std::move(tensors));
}

void replay(const Tensor& tape, int64_t first, int64_t stop, bool profiled) {
  tape_of(tape).replay(first, stop, profiled);
}

void unbind(const Tensor& tape) { tape_of(tape).unbind(); }

void register_tape(const stable::Operators& operators) {
  operators.define<new_tape>("new_tape() -> Tensor");
  operators.define<set_recording>("set_recording(Tensor? tape) -> ()");
  operators.define<note_write>("note_write() -> ()");
  operators.define<size>("size(Tensor tape) -> int");
  operators.define<owns>("owns(Tensor tape, Tensor tensor) -> bool");
  operators.define<alias>("alias(Tensor tape, Tensor tensor) -> Tensor");
  operators.define<buffer_like>("buffer_like(Tensor tape, Tensor like) -> Tensor");
  operators.define<copy_into>("copy(Tensor out, Tensor source) -> ()");
  operators.define<arithmetic>("arithmetic(str name, Tensor out, Tensor a, Tensor b) -> bool");
  operators.define<call>("call(Tensor tape, str name, str overload, str kinds, Tensor[] tensors, int[] integers, "
                         "float[] floats, str[] strings) -> ()");
  operators.define<add_or_power>("add_or_power(Tensor tape, Tensor out, Tensor a, Tensor? b, float number) -> ()");
  operators.define<write_last>("write_last(Tensor history, Tensor rows) -> ()");
  operators.define<add_input>("add_input(Tensor tape, Tensor placeholder, Tensor? value) -> ()");
  operators.define<lengthen>("lengthen(Tensor[] histories) -> Tensor[]");
  operators.define<bind>("bind(Tensor tape, Tensor?[] inputs) -> ()");
  operators.define<replay>("replay(Tensor tape, int first, int stop, bool profiled) -> ()");
  operators.define<unbind>("unbind(Tensor tape) -> ()");
}

}  // namespace
}  // namespace coquant
