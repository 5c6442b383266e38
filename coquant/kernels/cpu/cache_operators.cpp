// The operators of the packed KV cache.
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
          in.exact<float>(mean, "mean", kFloat, {heads, width}),
          in.exact<Half>(basis, "basis", kHalf, {heads, width, width})};
}

template <class T>
Heads<T> heads_of(Arguments& in, Tensor tensor, const char* name, Dtype dtype,
                  Sizes shape) {
  Arguments::check(tensor, name, dtype, shape);
  if (shape[3] > 1 && tensor.stride(3) != 1) tensor = contiguous(tensor);
  return {in.keep<T>(tensor), {tensor.stride(0), tensor.stride(1), tensor.stride(2)}};
}

Heads<uint8_t> history_of(Arguments& in, const Tensor& packed, const char* name, Sizes shape) {
  // unpack_row reads a little into the next row, so there must be one.
  const bool overlapping = packed.dim() == 4 && packed.stride(2) < shape[3];
  return heads_of<uint8_t>(in, overlapping ? contiguous(packed) : packed, name, kByte, shape);
}

Tensor pack_cache_op(const Tensor& x, const Tensor& mean, const Tensor& basis, int64_t high,
                     int64_t low_bits, int64_t high_bits, double clip) {
  constexpr int64_t kBlock = 32;
  COQUANT_CHECK(x.dim() == 4, "x must be [batch, heads, tokens, width], got ", x.sizes());
  check_bits(low_bits, high_bits);
  const int64_t batch = x.size(0), heads = x.size(1), tokens = x.size(2);
  Arguments in;
  const HeadTransforms transforms = head_transforms(in, mean, basis, heads, high, low_bits);
  const auto source = heads_of<float>(in, as_float(x, "x"), "x", kFloat,
                                      {batch, heads, tokens, transforms.layout.width});
  const int64_t bytes = transforms.layout.bytes(), blocks = ceil_div(tokens, kBlock);
  Tensor packed = empty_rows(x, bytes, kByte);
  launch("coquant::pack_cache", [=, out = in.result<uint8_t>(packed)](const Inputs&) {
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
    const Shape shape{a.batch, a.heads * a.group, a.queries, a.length};
    COQUANT_CHECK(mask.broadcasts_to(shape), "a mask of shape ", mask.sizes(), " does not fit ", Sizes(shape));
    const auto expanded = [&](const Tensor& tensor) { return tensor.view(shape, tensor.broadcast_strides(4)); };
    if (mask.dtype() == kBool) a.allowed = heads_of<bool>(in, expanded(mask), "mask", kBool, shape);
    else a.added = heads_of<float>(in, expanded(as_float(mask, "mask")), "mask", kFloat, shape);
  }
  if (a.batch && a.group && a.queries) a.run();
}

Tensor attention_op(const Tensor& query, const Tensor& keys, const Tensor& values,
                    const MaybeTensor& mask, const Tensor& key_mean, const Tensor& key_basis,
                    const Tensor& value_mean, const Tensor& value_basis, int64_t key_high,
                    int64_t value_high, int64_t low_bits, double scale, double softcap, bool causal,
                    const MaybeTensor& sinks) {
  COQUANT_CHECK(query.dim() == 4 && keys.dim() == 4 && values.dim() == 4,
                "query, keys and values must be [batch, heads, tokens, width]");
  const int64_t batch = query.size(0), query_heads = query.size(1), queries = query.size(2);
  const int64_t heads = keys.size(1);
  COQUANT_CHECK(heads > 0 && query_heads % heads == 0, query_heads,
                " query heads cannot share ", heads, " key-value heads");
  Arguments in;
  Attention a{};
  a.batch = batch, a.heads = heads, a.group = query_heads / heads, a.queries = queries;
  a.scale = scale, a.softcap = softcap, a.causal = causal;
  a.key = head_transforms(in, key_mean, key_basis, heads, key_high, low_bits);
  a.value = head_transforms(in, value_mean, value_basis, heads, value_high, low_bits);
  a.query = heads_of<float>(in, as_float(query, "query"), "query", kFloat,
                            {batch, query_heads, queries, a.key.layout.width});
  Tensor out = new_result({batch, queries, query_heads, a.value.layout.width}, kFloat);
  a.out = in.result<float>(out);
  a.sinks = in.floats(sinks, "sinks", {query_heads});
  launch("coquant::attention",
         [a, keys = Late(keys), values = Late(values), mask = Late(mask.value_or(Tensor()))](const Inputs& inputs) {
           attend_to(a, keys(inputs), values(inputs), mask(inputs));
         });
  return converted(out, query.dtype());
}

Tensor append_op(const Tensor& history, const Tensor& rows) {
  COQUANT_CHECK(rows.dim() == 4 && history.dim() == 4, "rows must be [batch, heads, tokens, bytes]");
  const int64_t batch = history.size(0), heads = history.size(1), tokens = rows.size(2), bytes = history.size(3);
  Arguments in;
  const auto* source = in.exact<uint8_t>(rows, "the cache's new rows", kByte, {batch, heads, tokens, bytes});
  const Tensor longer = Room::lengthen(history, tokens);
  write_last_rows(longer, source, tokens);
  return longer;
}

}  // namespace
}  // namespace coquant
