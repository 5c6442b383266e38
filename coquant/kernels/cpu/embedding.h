// Rows of a packed weight, back in the model's own basis: the lookup of a tied embedding.
#pragma once

#include "product.h"
#include "projection.h"

namespace coquant {

inline void dequantize_row(Codes w, int64_t output, int64_t width, float scale, float* row) {
  const int64_t vector = output % kTile / kLanes * sizeof(Ints);
  with_format(w, [&]<class Format>(Format) {
    int64_t k = 0;
    for (const Stretch stretch : Groups<Format, 1>(w.from(output / kTile)))
      for (const uint8_t* rows = stretch.begin; rows < stretch.end; rows += Format::kRows * kRowBytes)
        for (int s = 0; s < Format::kSteps; ++s) {
          const uint32_t quad = Format::step(rows + vector, s)[output % kLanes];
          for (int j = 0; j < 4 && k < width; ++j) row[k++] = int8_t((quad >> 8 * j) - Format::kBias) * scale;
        }
  });
}

inline void embed(const Site& site, const Weight& w, const int64_t* indices, int64_t count, float* out) {
  const int64_t width = site.width, low = width - site.high;
  share_out(count, 16, [&](int64_t begin, int64_t end) {
    const Scratch<float> memory(2 * width + site.rank);
    float *z = memory.get(), *spare = z + width;
    for (int64_t i = begin; i < end; ++i) {
      const int64_t index = indices[i];
      dequantize_row(w.parts[0], index, low, w.scales[index], z);
      dequantize_row(w.parts[1], index, site.high, w.scales[w.outputs + index], z + low);
      mix_subspaces(site, z, true, spare);
      if (site.rank) reflect(site, {z, width}, 1, {spare + width, site.rank});
      for (int64_t k = 0; k < width; ++k) {
        const int64_t channel = site.order ? site.order[k] : k;
        out[i * width + channel] = z[k] * site.scale[channel];
      }
    }
  });
}

}  // namespace coquant
