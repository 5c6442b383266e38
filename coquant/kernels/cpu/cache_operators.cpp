// The operators of the packed KV cache.
#include <torch/library.h>

#include "arguments.h"
#include "attention.h"
#include "history.h"

namespace coquant {
namespace {

HeadTransforms head_transforms(Arguments& in, const Tensor& mean, const Tensor& basis,
                               int64_t heads, int64_t high, int64_t low_bits) {
  const int64_t width = mean.size(-1);
  check_split(width, high);
  return {{width, high, low_bits <= 4},
          in.exact<float>(mean, "mean", at::kFloat, {heads, width}),
          in.exact<Half>(basis, "basis", at::kHalf, {heads, width, width})};
}

template <class T>
Heads<T> heads_of(Arguments& in, Tensor tensor, const char* name, at::ScalarType dtype,
                  at::IntArrayRef shape) {
  Arguments::check(tensor, name, dtype, shape);
  if (tensor.stride(3) != 1) tensor = contiguous(tensor);
  return {in.keep<T>(tensor), {tensor.stride(0), tensor.stride(1), tensor.stride(2)}};
}

Heads<uint8_t> history_of(Arguments& in, const Tensor& packed, const char* name, at::IntArrayRef shape) {
  // unpack_row reads a little into the next row, so there must be one.
  const bool overlapping = packed.dim() == 4 && packed.stride(2) < shape[3];
  return heads_of<uint8_t>(in, overlapping ? contiguous(packed) : packed, name, at::kByte, shape);
}

Tensor pack_cache_op(const Tensor& x, const Tensor& mean, const Tensor& basis, int64_t high,
                     int64_t low_bits, int64_t high_bits, double clip) {
  constexpr int64_t kBlock = 32;
  TORCH_CHECK(x.dim() == 4, "coquant: x must be [batch, heads, tokens, width], got ", x.sizes());
  check_bits(low_bits, high_bits);
  const int64_t batch = x.size(0), heads = x.size(1), tokens = x.size(2);
  Arguments in;
  const HeadTransforms transforms = head_transforms(in, mean, basis, heads, high, low_bits);
  const auto source = heads_of<float>(in, as_float(x, "x"), "x", at::kFloat,
                                      {batch, heads, tokens, transforms.layout.width});
  const int64_t bytes = transforms.layout.bytes(), blocks = ceil_div(tokens, kBlock);
  Tensor packed = empty_rows(x, bytes, at::kByte);
  launch("coquant::pack_cache", [=, out = in.result<uint8_t>(packed)](Inputs) {
    share_out(batch * heads * blocks, 8, [&](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) {
        const int64_t row = i / blocks, head = row % heads, first = i % blocks * kBlock;
        pack_head(transforms, head, source(row / heads, head).from(first), std::min(kBlock, tokens - first),
                  low_bits, high_bits, clip, out + (row * tokens + first) * bytes);
      }
    });
  });
  return packed;
}

// The part of attention whose length changes from call to call. `mask` may be undefined.
void attend_to(Attention a, const Tensor& keys, const Tensor& values, const Tensor& mask) {
  Arguments in;
  a.length = keys.size(2);
  a.keys = history_of(in, keys, "keys", {a.batch, a.heads, a.length, a.key.layout.bytes()});
  a.values = history_of(in, values, "values", {a.batch, a.heads, a.length, a.value.layout.bytes()});
  if (mask.defined()) {
    const at::DimVector shape{a.batch, a.heads * a.group, a.queries, a.length};
    if (mask.scalar_type() == at::kBool) a.allowed = heads_of<bool>(in, mask.expand(shape), "mask", at::kBool, shape);
    else a.added = heads_of<float>(in, as_float(mask, "mask").expand(shape), "mask", at::kFloat, shape);
  }
  if (a.batch && a.group && a.queries) a.run();
}

Tensor attention_op(const Tensor& query, const Tensor& keys, const Tensor& values,
                    const MaybeTensor& mask, const Tensor& key_mean, const Tensor& key_basis,
                    const Tensor& value_mean, const Tensor& value_basis, int64_t key_high,
                    int64_t value_high, int64_t low_bits, double scale, double softcap, bool causal,
                    const MaybeTensor& sinks) {
  TORCH_CHECK(query.dim() == 4 && keys.dim() == 4 && values.dim() == 4,
              "coquant: query, keys and values must be [batch, heads, tokens, width]");
  const int64_t batch = query.size(0), query_heads = query.size(1), queries = query.size(2);
  const int64_t heads = keys.size(1);
  TORCH_CHECK(heads > 0 && query_heads % heads == 0, "coquant: ", query_heads,
              " query heads cannot share ", heads, " key-value heads");
  Arguments in;
  Attention a{};
  a.batch = batch, a.heads = heads, a.group = query_heads / heads, a.queries = queries;
  a.scale = scale, a.softcap = softcap, a.causal = causal;
  a.key = head_transforms(in, key_mean, key_basis, heads, key_high, low_bits);
  a.value = head_transforms(in, value_mean, value_basis, heads, value_high, low_bits);
  a.query = heads_of<float>(in, as_float(query, "query"), "query", at::kFloat,
                            {batch, query_heads, queries, a.key.layout.width});
  Tensor out = new_result({batch, queries, query_heads, a.value.layout.width}, at::kFloat);
  a.out = in.result<float>(out);
  a.sinks = in.floats(sinks, "sinks", {query_heads});
  launch("coquant::attention",
         [a, keys = Late(keys), values = Late(values), mask = Late(mask.value_or(Tensor()))](Inputs inputs) {
           attend_to(a, keys(inputs), values(inputs), mask(inputs));
         });
  return converted(out, query.scalar_type());
}

Tensor append_op(const Tensor& history, const Tensor& rows) {
  TORCH_CHECK(rows.dim() == 4 && history.dim() == 4, "coquant: rows must be [batch, heads, tokens, bytes]");
  Arguments::check(rows, "the cache's new rows", at::kByte,
                   {history.size(0), history.size(1), rows.size(2), history.size(3)});
  Tensor longer = Room::lengthen(history, rows.size(2));
  longer.slice(2, history.size(2)).copy_(rows);
  return longer;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(coquant_cpu, library) {
  library.def("append(Tensor history, Tensor rows) -> Tensor", torch::dispatch(c10::DispatchKey::CPU, append_op));
}

TORCH_LIBRARY_IMPL(coquant, CPU, library) {
  library.impl("pack_cache", pack_cache_op);
  library.impl("attention", attention_op);
}

}  // namespace coquant
