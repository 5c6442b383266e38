// The operators with which a float model samples its calibration text.
#include "arguments.h"
#include "bfloat16.h"

namespace coquant {
namespace {

Tensor bfloat16_linear_op(const Tensor& x, const Tensor& weight, const MaybeTensor& bias) {
  COQUANT_CHECK(x.dim() > 0 && x.size(-1) > 0 && weight.dim() == 2, "cannot multiply ", x, " by ", weight);
  Arguments in;
  const int64_t width = x.size(-1), outputs = weight.size(0);
  const Rows<const uint16_t> rows{in.exact<uint16_t>(weight, "weight", kBFloat16, {outputs, width}), width};
  Tensor out = empty_rows(x, outputs, kBFloat16);
  launch("coquant_cpu::bfloat16_linear",
         [=, tokens = x.numel() / width, x = in.rows(x, "x"), bias = in.floats(bias, "bias", {outputs}),
          y = in.result<void>(out)](const Inputs&) {
           bfloat16_linear(x, tokens, rows, outputs, width, bias, {y, outputs, true});
         });
  return out;
}

// Scaled float32 queries [batch, heads, queries, width], which see every key.
Tensor bfloat16_attention_op(const Tensor& query, const Tensor& keys, const Tensor& values) {
  COQUANT_CHECK(query.dim() == 4 && keys.dim() == 4 && values.dim() == 4 && keys.numel() > 0,
                "attention takes four dimensions, and at least one key");
  const int64_t batch = query.size(0), heads = query.size(1), queries = query.size(2), width = query.size(3);
  const int64_t length = keys.size(2), value_width = values.size(3);
  Arguments in;
  const auto history = [&](const Tensor& given, const char* name, int64_t own_width) {
    Arguments::check(given, name, kBFloat16, {batch, heads, length, own_width});
    const Tensor rows = given.stride(3) == 1 ? given : contiguous(given);
    return [=, data = in.keep<BFloat16>(rows), by_batch = rows.stride(0), by_head = rows.stride(1),
            by_token = rows.stride(2)](int64_t i) {
      return Rows<const BFloat16>{data + i / heads * by_batch + i % heads * by_head, by_token};
    };
  };
  const auto keys_of = history(keys, "keys", width), values_of = history(values, "values", value_width);
  const Rows<const float> q{in.exact<float>(query, "query", kFloat, query.sizes()), width};
  Tensor out = empty_rows(query, value_width, kFloat);
  launch("coquant_cpu::bfloat16_attention", [=, y = Rows<float>{in.result<float>(out), value_width}](const Inputs&) {
    share_out(batch * heads, 4, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i)
        bfloat16_attention(q.from(i * queries), queries, width, keys_of(i), values_of(i), length, value_width,
                           y.from(i * queries));
    });
  });
  return out;
}

}  // namespace
}  // namespace coquant
