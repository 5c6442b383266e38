// The plan's operators in `torch.ops.coquant_cpu`, for runtime/replay/native.py. They are private.
#include <chrono>
#include <span>

#include "../arguments.h"
#include "aten_call.h"
#include "sampler.h"

namespace coquant {
namespace {

// Python holds a plan as a tensor, which frees it.
Tensor new_plan() {
  auto plan = std::make_unique<Plan>();
  void* address = plan.get();
  return Registry<Plan>::adopt(std::move(plan), address, 1, kByte);
}

Plan& plan_of(const Tensor& handle) {
  Plan* plan = Registry<Plan>::find(handle);
  COQUANT_CHECK(plan, "this tensor stands for no plan");
  return *plan;
}

void set_recording(const MaybeTensor& plan) { Plan::recording = plan ? &plan_of(*plan) : nullptr; }
int64_t size(const Tensor& plan) { return plan_of(plan).size(); }
Tensor alias(const Tensor& plan, const Tensor& tensor) { return plan_of(plan).alias(tensor); }

Tensor buffer_like(const Tensor& plan, const Tensor& like) {
  return plan_of(plan).buffer(like.sizes(), like.strides(), like.dtype());
}

bool arithmetic(const std::string& name, const Tensor& out, const Tensor& a, const Tensor& b) {
  if (name == "add") return elementwise(out, a, b, std::plus<>());
  if (name == "sub") return elementwise(out, a, b, std::minus<>());
  if (name == "mul") return elementwise(out, a, b, std::multiplies<>());
  if (name == "div") return elementwise(out, a, b, std::divides<>());
  COQUANT_CHECK(name == "rsqrt", "a plan has no step called ", name);
  return elementwise(out, a, b, [](Floats x, Floats) {
    for (int lane = 0; lane < kLanes; ++lane) x[lane] = 1 / std::sqrt(x[lane]);
    return x;
  });
}

// Over the last dimension, in float32.
void mean(const Tensor& out, const Tensor& x) {
  const int64_t width = x.size(-1), rows = out.numel();
  COQUANT_CHECK(out.is_cpu() && out.dtype() == kFloat && out.is_contiguous() && rows * width == x.numel(),
                "the means of ", x, " do not fit ", out);
  Arguments in;
  launch("coquant::mean",
         [=, from = in.exact<float>(x, "x", kFloat, x.sizes()), to = in.result<float>(out)](const Inputs&) {
           for (int64_t row = 0; row < rows; ++row) to[row] = cascade_sum(from + row * width, width) / width;
         });
}

// A function of one 16-bit float, from the table of its results for every bit pattern.
void look_up(const Tensor& out, const Tensor& x, const Tensor& table) {
  COQUANT_CHECK(x.dtype().bytes() == 2 && out.is_contiguous(), "a table maps 16-bit values to a contiguous result");
  Arguments::check(out, "out", x.dtype(), x.sizes());
  Arguments in;
  launch("coquant::look_up", [from = in.exact<uint16_t>(x, "x", x.dtype(), x.sizes()), to = in.result<uint16_t>(out),
                              results = in.exact<uint16_t>(table, "table", x.dtype(), {1 << 16}),
                              count = x.numel()](const Inputs&) {
    share_out(count, 1 << 12, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) to[i] = results[from[i]];
    });
  });
}

void call(const Tensor& plan, const std::string& name, const std::string& overload, const std::string& kinds,
          std::vector<Tensor> tensors, const Shape& integers, const std::vector<double>& floats,
          const std::vector<std::string>& strings) {
  for (Tensor& tensor : tensors) tensor = alias(plan, tensor);
  const AtenCall call(name, overload, {kinds, tensors, integers, floats, strings});
  launch("coquant::aten", [call](const Inputs&) { call(); });
}

// No Scalar passes through the dispatcher's stable interface, but the two commonest operators that
// take one have functions of their own: a + number * b and, without b, a ** number.
void add_or_power(const Tensor& plan, const Tensor& out, const Tensor& a, const MaybeTensor& b, double number) {
  using namespace stable;
  launch("coquant::aten",
         [number, out = alias(plan, out), a = alias(plan, a), b = b ? alias(plan, *b) : Tensor()](const Inputs&) {
           copy_now(out, Tensor(b.defined() ? ask<Handle>(aoti_torch_cpu_add_Tensor, a.handle(), b.handle(), number)
                                            : ask<Handle>(aoti_torch_cpu_pow_Tensor_Scalar, a.handle(), number)));
         });
}

void add_input(const Tensor& plan, const Tensor& placeholder, const MaybeTensor& value) {
  plan_of(plan).add_input(placeholder, value.value_or(Tensor()));
}

bool bind(const Tensor& plan, const std::vector<MaybeTensor>& inputs) {
  Inputs tensors;
  for (const MaybeTensor& input : inputs) tensors.push_back(input.value_or(Tensor()));
  return plan_of(plan).bind(std::move(tensors));
}

void replay(const Tensor& plan, int64_t first, int64_t stop, bool profiled) {
  Plan& steps = plan_of(plan);
  steps.with_threads([&] { steps.run(first, stop, profiled); });
}

// logits [batch, vocabulary] -> tokens [batch, 1]
Tensor sample(const Tensor& logits, const Shape& banned, bool draws, double temperature, int64_t top_k, double top_p,
              double min_p) {
  const Tensor tokens = Tensor::empty({logits.size(0), 1}, kLong);
  const Sampler sampler(logits, {banned, draws, float(temperature), top_k, float(top_p), float(min_p)});
  sampler(static_cast<int64_t*>(tokens.mutable_data()));
  return tokens;
}

// Replays a step that reads `ids` [batch, 1] and leaves `logits` [batch, vocabulary], and feeds it
// its own tokens, in one parallel region. Each of `counters` grows by one a token. A sequence that
// is `finished` gets `pad`. Returns the tokens [batch, at most `most`]. It stops once a sequence
// ends, and after a tenth of a second, so that Python can handle signals.
Tensor decode(const Tensor& plan, const Tensor& ids, const Tensor& logits, const std::vector<Tensor>& counters,
              int64_t most, const Tensor& finished, const Shape& ends, int64_t pad, bool profiled, const Shape& banned,
              bool draws, double temperature, int64_t top_k, double top_p, double min_p) {
  const auto writable = [](const Tensor& tensor) {
    COQUANT_CHECK(tensor.is_cpu() && tensor.dtype() == kLong && tensor.is_contiguous(),
                  "tokens and counters must be contiguous int64, got ", tensor);
    return std::span(static_cast<int64_t*>(tensor.mutable_data()), tensor.numel());
  };
  const int64_t batch = logits.size(0);
  COQUANT_CHECK(most > 0 && ids.numel() == batch, "decoding needs one token for each sequence");
  Arguments in;
  const bool* is_finished = in.exact<bool>(finished, "finished", kBool, {batch});
  const Sampler sampler(logits, {banned, draws, float(temperature), top_k, float(top_p), float(min_p)});
  const Tensor tokens = Tensor::empty({most, batch}, kLong);
  const std::span<int64_t> next = writable(ids), written = writable(tokens);
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::milliseconds(100);
  Plan& steps = plan_of(plan);
  int64_t count = 0;
  steps.with_threads([&] {
    for (bool goes_on = true; goes_on;) {
      steps.run(0, steps.size(), profiled);
      sampler(next.data());
      for (int64_t i = 0; i < batch; ++i) {
        if (is_finished[i]) next[i] = pad;
        else if (std::count(ends.begin(), ends.end(), next[i])) goes_on = false;
        written[count * batch + i] = next[i];
      }
      for (const Tensor& counter : counters)
        for (int64_t& value : writable(counter)) ++value;
      if (++count == most || std::chrono::steady_clock::now() > deadline) goes_on = false;
    }
  });
  return tokens.view({batch, count}, {1, batch});
}

void unbind(const Tensor& plan) { plan_of(plan).unbind(); }

void register_plan(const stable::Operators& operators) {
  operators.define<new_plan>("new_plan() -> Tensor");
  operators.define<set_recording>("set_recording(Tensor? plan) -> ()");
  operators.define<size>("size(Tensor plan) -> int");
  operators.define<alias>("alias(Tensor plan, Tensor tensor) -> Tensor");
  operators.define<buffer_like>("buffer_like(Tensor plan, Tensor like) -> Tensor");
  operators.define<copy_into>("copy(Tensor out, Tensor source) -> ()");
  operators.define<arithmetic>("arithmetic(str name, Tensor out, Tensor a, Tensor b) -> bool");
  operators.define<call>("call(Tensor plan, str name, str overload, str kinds, Tensor[] tensors, int[] integers, "
                         "float[] floats, str[] strings) -> ()");
  operators.define<add_or_power>("add_or_power(Tensor plan, Tensor out, Tensor a, Tensor? b, float number) -> ()");
  operators.define<mean>("mean(Tensor out, Tensor x) -> ()");
  operators.define<look_up>("look_up(Tensor out, Tensor x, Tensor table) -> ()");
  operators.define<add_input>("add_input(Tensor plan, Tensor placeholder, Tensor? value) -> ()");
  operators.define<bind>("bind(Tensor plan, Tensor?[] inputs) -> bool");
  operators.define<replay>("replay(Tensor plan, int first, int stop, bool profiled) -> ()");
  operators.define<unbind>("unbind(Tensor plan) -> ()");
  const std::string sampling = "int[] banned, bool draws, float temperature, int top_k, float top_p, float min_p";
  operators.define<sample>("sample(Tensor logits, " + sampling + ") -> Tensor");
  operators.define<decode>("decode(Tensor plan, Tensor ids, Tensor logits, Tensor[] counters, int most, "
                           "Tensor finished, int[] ends, int pad, bool profiled, " + sampling + ") -> Tensor");
}

}  // namespace
}  // namespace coquant
