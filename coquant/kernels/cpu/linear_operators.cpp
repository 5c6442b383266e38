// The operators of a quantized linear layer.
#include "arguments.h"
#include "embedding.h"
#include "last_quantized.h"
#include "viterbi.h"

namespace coquant {
namespace {

Site site_of(Arguments& in, const Tensor& channels, const MaybeTensor& order,
             const MaybeTensor& reflector, const MaybeTensor& reflector_scales,
             const MaybeTensor& signs, int64_t high) {
  const int64_t width = channels.size(-1), rank = reflector ? reflector->size(0) : 0;
  check_split(width, high);
  COQUANT_CHECK(rank <= high && reflector.has_value() == reflector_scales.has_value(),
                "a reflector needs its scales, and at most `high` rows");
  const float* affine = in.exact<float>(channels, "channels", kFloat, {2, width});
  const float* rows = in.exact<float>(reflector_scales, "reflector_scales", kFloat, {2, rank});
  const int32_t* indices = in.exact<int32_t>(order, "order", kInt, {width});
  if (indices) {
    uint32_t largest = 0, moved = 0;
    for (uint32_t k = 0; k < uint32_t(width); ++k)
      largest = std::max<uint32_t>(largest, indices[k]), moved |= indices[k] ^ k;
    COQUANT_CHECK(largest < width, "order holds an index outside [0, ", width, ")");
    if (!moved) indices = nullptr;
  }
  return {width, high, rank, affine, affine + width, indices,
          in.exact<int8_t>(reflector, "reflector", kChar, {rank, width}), rows, rows + rank,
          in.exact<int8_t>(signs, "signs", kChar, {width})};
}

Weight weight_of(Arguments& in, const Tensor& low_codes, const MaybeTensor& high_codes,
                 const Tensor& scales, const MaybeTensor& bias, int64_t width, int64_t high,
                 int64_t stored_bits) {
  COQUANT_CHECK(is_stored_width(stored_bits), "stored_bits must be 2, 3, 4, 5, 6 or 8");
  COQUANT_CHECK(high_codes.has_value() == (high > 0), "give high_codes exactly when high > 0");
  const bool narrow = high > 0 && high_codes->dim() == 4 &&
                      (high_codes->dtype() == kByte || 4 * high_codes->size(1) < high);
  const int high_bits = narrow ? unpadded_bits(high_codes->size(1), high) : 8;
  COQUANT_CHECK(high_bits, "high_codes of shape ", high_codes->sizes(), " hold ", high, " inputs at no width");
  const int64_t outputs = scales.size(-1), tiles = ceil_div(outputs, kTile);
  const auto part = [&](const MaybeTensor& packed, const char* name, int64_t columns, int bits) {
    const int64_t rows = packed_rows(columns, bits);
    const bool trellis = is_trellis_width(bits) && packed->dtype() == kChar;
    const auto dtype = bits == 8 || trellis ? kChar : kByte;
    return Codes{in.exact<uint8_t>(packed, name, dtype, {tiles, rows, kTile, 4}), rows, bits, trellis};
  };
  return {{part(low_codes, "low_codes", width - high, stored_bits), part(high_codes, "high_codes", high, high_bits)},
          in.exact<float>(scales, "scales", kFloat, {3, outputs}),
          in.floats(bias, "bias", {outputs}), outputs};
}

// `project_quantize`, with what a plan adds to its prologue.
std::tuple<Tensor, Tensor> quantize_op(
    const Tensor& x, const Tensor& channels, const MaybeTensor& order, const MaybeTensor& reflector,
    const MaybeTensor& reflector_scales, const MaybeTensor& signs, int64_t high, int64_t low_bits,
    int64_t high_bits, double clip, const MaybeTensor& gate, const MaybeTensor& gain,
    double epsilon, bool rounds, const MaybeTensor& silu) {
  Arguments in;
  const Site site = site_of(in, channels, order, reflector, reflector_scales, signs, high);
  COQUANT_CHECK(x.dim() > 0 && x.size(-1) == site.width, "an input of shape ", x.sizes(),
                " does not fit a layer of width ", site.width);
  check_bits(low_bits, high_bits);
  Prologue prologue{{}, in.floats(gain, "gain", {site.width}), float(epsilon), rounds,
                    in.exact<uint16_t>(silu, "silu", kBFloat16, {1 << 16})};
  if (gate) {
    COQUANT_CHECK(gate->sizes() == x.sizes(), "gate must have the input's shape");
    COQUANT_CHECK(!silu || (gate->dtype() == kBFloat16 && site.width % kLanes == 0),
                  "a table serves only whole vectors of bfloat16");
    prologue.gate = in.rows(*gate, "gate");
  }
  Tensor codes = empty_rows(x, site.width, kChar), scales = empty_rows(x, 2, kFloat);
  launch("coquant::project_quantize",
         [site, prologue, grids = Grids{int(low_bits), int(high_bits), float(clip)}, x = in.rows(x, "x"),
          tokens = x.numel() / site.width, codes = in.result<int8_t>(codes),
          scales = in.result<float>(scales)](const Inputs&) {
           project_quantize(site, grids, prologue, x, tokens, codes, scales);
         });
  return {codes, scales};
}

std::tuple<Tensor, Tensor> project_quantize_op(
    const Tensor& x, const Tensor& channels, const MaybeTensor& order, const MaybeTensor& reflector,
    const MaybeTensor& reflector_scales, const MaybeTensor& signs, int64_t high, int64_t low_bits,
    int64_t high_bits, double clip, const MaybeTensor& gate, const MaybeTensor& gain, double epsilon) {
  return quantize_op(x, channels, order, reflector, reflector_scales, signs, high, low_bits, high_bits, clip, gate,
                     gain, epsilon, false, {});
}

Tensor product_op(const Tensor& codes, const Tensor& token_scales, const std::vector<Tensor>& low_codes,
                  const std::vector<MaybeTensor>& high_codes, const std::vector<Tensor>& scales,
                  const std::vector<MaybeTensor>& biases, int64_t high, int64_t bits, Dtype dtype) {
  const size_t count = low_codes.size();
  COQUANT_CHECK(count > 0 && high_codes.size() == count && scales.size() == count && biases.size() == count,
                "the lists of codes, scales and biases must have one length, above zero");
  COQUANT_CHECK(codes.dim() > 0, "codes need a last dimension");
  const int64_t width = codes.size(-1);
  check_split(width, high);
  Arguments in;
  std::vector<Weight> weights;
  int64_t total = 0;
  for (size_t i = 0; i < count; ++i) {
    weights.push_back(weight_of(in, low_codes[i], high_codes[i], scales[i], biases[i], width, high, bits));
    total += weights.back().outputs;
  }
  Shape scale_shape = codes.sizes().shape();
  scale_shape.back() = 2;
  const auto* x = in.exact<int8_t>(codes, "codes", kChar, codes.sizes());
  const auto* x_scales = in.exact<float>(token_scales, "token_scales", kFloat, scale_shape);
  const bool bfloat16 = dtype == kBFloat16;
  Tensor out = empty_rows(codes, total, bfloat16 ? dtype : kFloat);
  if (const int64_t tokens = codes.numel() / width)
    launch("coquant::product", [=, weights = std::move(weights), y = in.result<void>(out)](const Inputs&) {
      Product(x, x_scales, tokens, width - high, high).run(weights, {y, total, bfloat16});
    });
  return converted(out, dtype);
}

Tensor linear_op(const Tensor& x, const MaybeTensor& bias, const Tensor& channels,
                 const MaybeTensor& order, const MaybeTensor& reflector,
                 const MaybeTensor& reflector_scales, const MaybeTensor& signs, int64_t high,
                 int64_t low_bits, int64_t high_bits, double clip, const Tensor& low_codes,
                 const MaybeTensor& high_codes, const Tensor& scales, int64_t bits, const std::string& site) {
  COQUANT_CHECK(!Plan::recording, "a plan takes a linear as its quantizer and its product");
  static thread_local LastQuantized last;
  LastQuantized::Key key{{}, x.dtype(), x.strides().shape(), site, high, low_bits, high_bits, clip};
  for (const MaybeTensor& tensor : {MaybeTensor(x), MaybeTensor(channels), order, reflector_scales, signs})
    if (tensor && tensor->is_cpu()) key.values.add(*tensor);
  const auto [codes, token_scales] = last.get(x, std::move(key), low_codes.data(), [&] {
    return project_quantize_op(x, channels, order, reflector, reflector_scales, signs, high, low_bits,
                               high_bits, clip, {}, {}, 0);
  });
  return product_op(codes, token_scales, {low_codes}, {high_codes}, {scales}, {bias}, high, bits, x.dtype());
}

Tensor embedding_op(const Tensor& indices, const Tensor& channels, const MaybeTensor& order,
                    const MaybeTensor& reflector, const MaybeTensor& reflector_scales,
                    const MaybeTensor& signs, int64_t high, const Tensor& low_codes,
                    const MaybeTensor& high_codes, const Tensor& scales, int64_t bits,
                    Dtype dtype) {
  Arguments in;
  const Site site = site_of(in, channels, order, reflector, reflector_scales, signs, high);
  const Weight weight = weight_of(in, low_codes, high_codes, scales, {}, site.width, high, bits);
  const Tensor longs = indices.dtype() == kInt ? converted(indices, kLong) : indices;
  const int64_t* rows = in.exact<int64_t>(longs, "indices", kLong, indices.sizes());
  Shape shape = indices.sizes().shape();
  shape.push_back(site.width);
  Tensor out = new_result(shape, kFloat);
  launch("coquant::embedding", [=, count = indices.numel(), out = in.result<float>(out)](const Inputs&) {
    for (int64_t i = 0; i < count; ++i)
      if (rows[i] < 0 || rows[i] >= weight.outputs)
        fail<std::out_of_range>("token id ", rows[i], " is outside the vocabulary of ", weight.outputs);
    embed(site, weight, rows, count, out);
  });
  return converted(out, dtype);
}

std::tuple<Tensor, Tensor> viterbi_op(const Tensor& targets, const Tensor& states, const Tensor& levels,
                                      int64_t kept) {
  COQUANT_CHECK(targets.dim() == 2 && levels.dim() == 2 && levels.numel() > 0, "targets and levels must be matrices");
  const int64_t length = targets.size(0), outputs = targets.size(1), choices = levels.size(1);
  COQUANT_CHECK(0 < kept && kept <= length, "cannot keep ", kept, " of ", length, " steps");
  Arguments in;
  Tensor picks = new_result(Shape{kept, outputs}, kInt), ends = new_result(Shape{outputs}, kInt);
  const Viterbi search{in.exact<float>(targets, "targets", kFloat, {length, outputs}),
                       in.exact<int32_t>(states, "states", kInt, {outputs}),
                       in.exact<float>(levels, "levels", kFloat, {4, choices}),
                       length, kept, outputs, choices, in.result<int32_t>(picks), in.result<int32_t>(ends)};
  launch("coquant_cpu::viterbi", [search](const Inputs&) { search.run(); });
  return {picks, ends};
}

}  // namespace
}  // namespace coquant
