// The whole CPU library. Loading it, after torch, registers the operators.
#include "bfloat16_operators.cpp"
#include "cache_operators.cpp"
#include "linear_operators.cpp"
#include "replay/binding.cpp"

namespace coquant {

int64_t thread_count() { return stable::ask<uint32_t>(stable::torch_get_num_threads); }

void run_on_threads(int64_t count, void (*body)(int64_t, int64_t, void*), void* context) {
  stable::succeed(stable::torch_parallel_for(0, count, 1, body, context));
}

namespace {

void register_operators() {
  const stable::Operators operators("coquant", "CPU");
  // Python has already declared them; a C++ program that loads this library has not.
  for (const char* schema : {
#include "../schemas.def"
       })
    operators.declare(schema);
  register_plan(stable::Operators("coquant_cpu", "CompositeExplicitAutograd"));
  const stable::Operators own("coquant_cpu", "CPU");
  own.define<append_op>("append(Tensor cache, Tensor rows) -> Tensor");
  own.define<reserve_op>("reserve(Tensor[] caches, int tokens) -> Tensor[]");
  own.define<bfloat16_linear_op>("bfloat16_linear(Tensor x, Tensor weight, Tensor? bias) -> Tensor");
  own.define<bfloat16_attention_op>("bfloat16_attention(Tensor query, Tensor keys, Tensor values) -> Tensor");
  own.define<viterbi_op>("viterbi(Tensor targets, Tensor states, Tensor levels, int kept) -> (Tensor, Tensor)");
  own.define<quantize_op>(
      "quantize(Tensor x, Tensor channels, Tensor? order, Tensor? reflector, Tensor? reflector_scales, Tensor? signs, "
      "int high, int low_bits, int high_bits, float clip, Tensor? gate, Tensor? gain, float epsilon, bool rounds, "
      "Tensor? silu) -> (Tensor, Tensor)");
  operators.implement<project_quantize_op>("project_quantize");
  operators.implement<product_op>("product");
  operators.implement<linear_op>("linear");
  operators.implement<embedding_op>("embedding");
  operators.implement<pack_cache_op>("pack_cache");
  operators.implement<attention_op>("attention");
  operators.implement<write_cache_op>("write_cache");
  operators.implement<cache_attention_op>("cache_attention");
}

// An exception that escaped from here would end the process.
[[maybe_unused]] const bool loaded = [] {
  try {
    if (stable::failure.empty()) register_operators();
  } catch (const std::exception& error) {
    stable::failure = error.what();
  }
  return true;
}();

}  // namespace
}  // namespace coquant

// Why the operators are not registered; empty if they are.
extern "C" [[gnu::visibility("default")]] const char* coquant_failure() { return coquant::stable::failure.c_str(); }
