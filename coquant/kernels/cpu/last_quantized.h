// With no graph to show it, the layers of one site are called one after another with one input. The
// first quantizes it, and leaves the codes here for the others. Without this, the default recipe reads
// a prompt about a tenth more slowly on the blocks of SmolLM2-135M.
#pragma once

#include <array>
#include <bit>

#include "arguments.h"

namespace coquant {

// Of tensors' values. An inference tensor does not count the writes to it, so nothing else can show
// that it is unchanged.
class Digest {
 public:
  void add(const Tensor& tensor) {
    const Tensor values = tensor.is_contiguous() ? tensor : Tensor::empty(tensor.sizes(), tensor.dtype());
    if (!tensor.is_contiguous()) values.copy_from(tensor.detached());
    const char* data = static_cast<const char*>(values.data());
    const size_t bytes = values.nbytes(), whole = bytes / sizeof(Words) * sizeof(Words);
    Words state = state_, last{};
    const auto absorb = [&](const Words& words) {
      for (size_t i = 0; i < state.size(); ++i) state[i] = std::rotl((state[i] ^ words[i]) * 0x9e3779b1u, 15) + 1;
    };
    for (size_t at = 0; at < whole; at += sizeof(Words)) absorb(read<Words>(data + at));
    if (bytes > whole) std::memcpy(&last, data + whole, bytes - whole);
    absorb(last);
    state_ = state;
  }
  bool operator==(const Digest&) const = default;

 private:
  using Words = std::array<uint32_t, 4 * kLanes>;
  Words state_{};
};

class LastQuantized {
 public:
  using Quantized = std::tuple<Tensor, Tensor>;  // codes and scales

  struct Key {
    Digest values;  // of the input and of the transform
    Dtype dtype;
    Shape strides;
    std::string site;
    int64_t high, low_bits, high_bits;
    double clip;
    bool operator==(const Key&) const = default;
  };

  // What `quantize` gives. A layer, known by its `weight`, never takes its own codes.
  template <class Quantize>
  Quantized get(const Tensor& x, Key key, const void* weight, const Quantize& quantize) {
    const bool known = last_ && last_->input == x.data() && last_->weight != weight && last_->key == key &&
                       std::get<0>(last_->result).sizes() == x.sizes();
    if (known) return last_->result;
    last_.reset();
    last_.emplace(Entry{x.data(), weight, std::move(key), quantize()});
    return last_->result;
  }

 private:
  struct Entry {
    const void* input;
    const void* weight;
    Key key;
    Quantized result;
  };
  std::optional<Entry> last_;
};

}  // namespace coquant
