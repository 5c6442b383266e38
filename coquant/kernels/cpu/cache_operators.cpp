// The operators of the KV cache.
#include "arguments.h"
#include "attention.h"
#include "cache_memory.h"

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

// Of rows that are packed with `mean` and `basis` or, without those, are floats.
HeadTransforms row_transforms(Arguments& in, const Tensor& rows, const MaybeTensor& mean, const MaybeTensor& basis,
                              int64_t high, int64_t low_bits) {
  if (mean && basis) return head_transforms(in, *mean, *basis, rows.size(1), high, low_bits);
  const Dtype dtype = rows.dtype();
  COQUANT_CHECK(!mean && !basis && (dtype == kBFloat16 || dtype == kHalf || dtype == kFloat),
                "rows without a mean and a basis must be bfloat16, float16 or float32, got ", rows);
  const auto format = dtype == kFloat ? RowFormat::kFloat : dtype == kHalf ? RowFormat::kHalf : RowFormat::kBFloat16;
  return {{rows.size(3), 0, false, format}, nullptr, nullptr};
}

template <class T>
Heads<T> heads_of(Arguments& in, Tensor tensor, const char* name, Dtype dtype,
                  Sizes shape) {
  Arguments::check(tensor, name, dtype, shape);
  if (shape[3] > 1 && tensor.stride(3) != 1) tensor = contiguous(tensor);
  return {in.keep<T>(tensor), {tensor.stride(0), tensor.stride(1), tensor.stride(2)}};
}

// Rows of any type, as bytes.
Heads<uint8_t> bytes_of(Arguments& in, const Tensor& rows, const char* name, Dtype dtype, Sizes shape) {
  // unpack_row reads a little into the next row, so there must be one.
  const bool overlapping = rows.dim() == 4 && shape[2] > 1 && rows.stride(2) < shape[3];
  Heads<uint8_t> bytes = heads_of<uint8_t>(in, overlapping ? contiguous(rows) : rows, name, dtype, shape);
  for (int64_t& stride : bytes.strides) stride *= dtype.bytes();
  return bytes;
}

// Of sequences that take `tokens` more rows, in a buffer of `count` pages.
void check_room(const int64_t* lengths, int64_t batch, int64_t tokens, const Pages& pages, int64_t count) {
  for (int64_t i = 0; i < batch; ++i) {
    if (lengths[i] < 0 || lengths[i] > pages.capacity() - tokens)
      fail<std::out_of_range>("a cache of ", pages.capacity(), " rows cannot hold ", tokens, " more after ", lengths[i]);
    for (int64_t row = 0; row < lengths[i] + tokens; row += pages.size)
      if (const int64_t page = pages.page(i, row); page < 0 || page >= count)
        fail<std::out_of_range>("the block table names page ", page, " of a cache that has ", count);
  }
}

// Their size is that of the buffer, which a replay may change.
Pages pages_of(Arguments& in, const MaybeTensor& block_table, int64_t batch) {
  if (!block_table) return {};
  COQUANT_CHECK(block_table->dim() == 2 && block_table->size(1) > 0, "block_table must be [batch, pages]");
  const int64_t width = block_table->size(1);
  return {in.exact<int32_t>(block_table, "block_table", kInt, {batch, width}), width, 0};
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

// The part of attention whose buffers change from replay to replay. `mask` may be undefined.
void attend_to(Attention a, const Tensor& keys, const Tensor& values, const Tensor& mask, Dtype key_type,
               Dtype value_type) {
  Arguments in;
  a.pages.size = keys.size(2);
  a.capacity = a.pages.capacity();
  const int64_t pages = a.pages.table ? keys.size(0) : a.batch;
  if (a.lengths) check_room(a.lengths, a.batch, a.queries, a.pages, pages);
  const auto buffer = [&](const Tensor& rows, const char* name, Dtype dtype, const HeadLayout& layout) {
    return bytes_of(in, rows, name, dtype, {pages, a.heads, a.pages.size, layout.bytes() / dtype.bytes()});
  };
  a.keys = buffer(keys, "keys", key_type, a.key.layout);
  a.values = buffer(values, "values", value_type, a.value.layout);
  if (mask.defined()) {
    const Shape shape{a.batch, a.heads * a.group, a.queries, a.capacity};
    COQUANT_CHECK(mask.broadcasts_to(shape), "a mask of shape ", mask.sizes(), " does not fit ", Sizes(shape));
    const auto expanded = [&](const Tensor& tensor) { return tensor.view(shape, tensor.broadcast_strides(4)); };
    if (mask.dtype() == kBool) a.allowed = heads_of<bool>(in, expanded(mask), "mask", kBool, shape);
    else a.added = heads_of<float>(in, expanded(as_float(mask, "mask")), "mask", kFloat, shape);
  }
  if (a.batch && a.group && a.queries) a.run();
}

Tensor attend(const Tensor& query, const Tensor& keys, const Tensor& values, const MaybeTensor& mask,
              const MaybeTensor& lengths, int64_t window, const MaybeTensor& key_mean, const MaybeTensor& key_basis,
              const MaybeTensor& value_mean, const MaybeTensor& value_basis, int64_t key_high, int64_t value_high,
              int64_t low_bits, double scale, double softcap, const MaybeTensor& sinks, const MaybeTensor& block_table,
              bool causal) {
  COQUANT_CHECK(!block_table || lengths, "a block table needs lengths");
  COQUANT_CHECK(window == 0 || (window > 0 && lengths), "a window must be positive, and needs lengths");
  COQUANT_CHECK(query.dim() == 4 && keys.dim() == 4 && values.dim() == 4,
                "query, keys and values must be [batch, heads, tokens, width]");
  const int64_t batch = query.size(0), query_heads = query.size(1), queries = query.size(2);
  const int64_t heads = keys.size(1);
  COQUANT_CHECK(heads > 0 && query_heads % heads == 0, query_heads,
                " query heads cannot share ", heads, " key-value heads");
  Arguments in;
  Attention a{};
  a.batch = batch, a.heads = heads, a.group = query_heads / heads, a.queries = queries;
  a.scale = scale, a.softcap = softcap, a.causal = causal, a.window = window;
  a.lengths = in.exact<int64_t>(lengths, "lengths", kLong, {batch});
  a.pages = pages_of(in, block_table, batch);
  a.key = row_transforms(in, keys, key_mean, key_basis, key_high, low_bits);
  a.value = row_transforms(in, values, value_mean, value_basis, value_high, low_bits);
  a.query = heads_of<float>(in, as_float(query, "query"), "query", kFloat,
                            {batch, query_heads, queries, a.key.layout.width});
  Tensor out = new_result({batch, queries, query_heads, a.value.layout.width}, kFloat);
  a.out = in.result<float>(out);
  a.sinks = in.floats(sinks, "sinks", {query_heads});
  const Dtype key_type = key_mean ? kByte : keys.dtype(), value_type = value_mean ? kByte : values.dtype();
  launch("coquant::attention",
         [=, keys = BoundInput(keys), values = BoundInput(values),
          mask = BoundInput(mask.value_or(Tensor()))](const Inputs& inputs) {
           attend_to(a, keys(inputs), values(inputs), mask(inputs), key_type, value_type);
         });
  return converted(out, query.dtype());
}

Tensor cache_attention_op(const Tensor& query, const Tensor& keys, const Tensor& values, const MaybeTensor& mask,
                          const MaybeTensor& lengths, int64_t window, const MaybeTensor& key_mean,
                          const MaybeTensor& key_basis, const MaybeTensor& value_mean, const MaybeTensor& value_basis,
                          int64_t key_high, int64_t value_high, int64_t low_bits, double scale, double softcap,
                          const MaybeTensor& sinks, const MaybeTensor& block_table) {
  return attend(query, keys, values, mask, lengths, window, key_mean, key_basis, value_mean, value_basis, key_high,
                value_high, low_bits, scale, softcap, sinks, block_table, lengths.has_value());
}

Tensor attention_op(const Tensor& query, const Tensor& keys, const Tensor& values, const MaybeTensor& mask,
                    const Tensor& key_mean, const Tensor& key_basis, const Tensor& value_mean,
                    const Tensor& value_basis, int64_t key_high, int64_t value_high, int64_t low_bits, double scale,
                    double softcap, bool causal, const MaybeTensor& sinks) {
  return attend(query, keys, values, mask, {}, 0, key_mean, key_basis, value_mean, value_basis, key_high, value_high,
                low_bits, scale, softcap, sinks, {}, causal);
}

void write_cache_op(const Tensor& buffer, const Tensor& rows, const Tensor& lengths, const MaybeTensor& block_table) {
  COQUANT_CHECK(rows.dim() == 4, "rows must be [batch, heads, tokens, width], got ", rows.sizes());
  const int64_t batch = rows.size(0), heads = rows.size(1), tokens = rows.size(2), width = rows.size(3);
  const Dtype dtype = rows.dtype();
  Arguments in;
  const Heads<uint8_t> source = bytes_of(in, rows, "rows", dtype, rows.sizes());
  const int64_t* starts = in.exact<int64_t>(lengths, "lengths", kLong, {batch});
  const Pages table = pages_of(in, block_table, batch);
  launch("coquant::write_cache", [=, size = dtype.bytes(), buffer = BoundInput(buffer)](const Inputs& inputs) {
    const Tensor& target = buffer(inputs);
    const Pages pages{table.table, table.width, target.size(2)};
    Arguments::check(target, "the cache", dtype, {pages.table ? target.size(0) : batch, heads, pages.size, width});
    check_room(starts, batch, tokens, pages, target.size(0));
    const Sizes strides = target.strides();
    COQUANT_CHECK(width <= 1 || strides[3] == 1, "the cache's rows must be contiguous");
    auto* data = static_cast<uint8_t*>(target.mutable_data());
    for (int64_t sequence = 0; sequence < batch && width; ++sequence)
      for (int64_t head = 0; head < heads; ++head)
        for (int64_t token = 0; token < tokens; ++token) {
          const int64_t row = starts[sequence] + token;
          const int64_t at = pages.page(sequence, row) * strides[0] + head * strides[1] + pages.offset(row) * strides[2];
          std::memmove(data + at * size, source(sequence, head)[token], width * size);
        }
  });
}

std::vector<Tensor> reserve_op(std::vector<Tensor> caches, int64_t tokens) {
  for (Tensor& cache : caches) cache = CacheMemory::lengthen(cache, tokens);
  return caches;
}

Tensor append_op(const Tensor& cache, const Tensor& rows) {
  const Tensor longer = CacheMemory::lengthen(cache, rows.size(2));
  Shape lengths(cache.size(0) + 1, cache.size(2));  // one more, so that an empty batch has an address
  write_cache_op(longer, rows, Tensor::on(lengths.data(), cache.size(0), kLong), {});
  return longer;
}

}  // namespace
}  // namespace coquant
