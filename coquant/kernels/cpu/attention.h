// Attention on the cache, with a running softmax. For packed rows, queries and outputs are
// transformed; the rows are only unpacked, one tile at a time, and a tile serves a block of queries.
//
// In a decoding step, a query's tiles and spans are counted from the first row that it sees. So its
// bits depend neither on padding, nor on the buffer's capacity, nor on the queries beside it.
#pragma once

#include <vector>

#include "cache.h"
#include "threads.h"

namespace coquant {

template <class T>
struct Heads {  // [batch, heads, tokens, contiguous]
  const T* data;
  int64_t strides[3];
  Rows<const T> operator()(int64_t batch, int64_t head) const {
    return {data + batch * strides[0] + head * strides[1], strides[2]};
  }
};

struct Attention {
  int64_t batch, heads, group, queries, capacity;  // heads counts key-value heads
  Heads<float> query;
  Heads<uint8_t> keys, values;  // with strides in bytes
  Pages pages;
  Heads<bool> allowed;  // a mask of either kind, or neither
  Heads<float> added;
  HeadTransforms key, value;
  float scale, softcap;
  bool causal;  // query i sees the rows up to its sequence's length + i
  float* out;   // [batch, queries, heads × group, value width]
  const float* sinks;  // [heads × group] scores that take weight and give no value, or null
  const int64_t* lengths;  // [batch] rows that come before the queries; null for none
  int64_t window;          // a causal query sees at most this many rows, unless it is zero

  static constexpr int64_t kBlock = 48, kTile = 32, kSpan = 512;
  static constexpr int64_t kMostDecoded = 16;  // queries in a decoding step

  // Up to kBlock rows of one key-value head; row r is query r / group of head r % group.
  struct Block {
    int64_t batch, head, first, rows;
    int64_t start;  // none of them sees a key before this one
  };

  // A row's state is its weighted sum of values, its largest score and its sum of weights.
  int64_t state_width() const { return round_up(value.layout.width + 2, 16); }

  void run() const {
    const std::vector<Block> blocks = plan_blocks();
    int64_t longest = 1, most_rows = 0;
    for (const Block& block : blocks) {
      longest = std::max(longest, stop_of(block, block.rows - 1) - block.start);
      most_rows = std::max(most_rows, block.rows);
    }
    // Decoding has few blocks, so the threads share the keys instead.
    const int64_t span = queries <= kMostDecoded ? kSpan : longest, spans = ceil_div(longest, span);
    const int64_t count = blocks.size(), size = most_rows * state_width();
    const Scratch<float> states(spans > 1 ? count * spans * size : 0);
    share_out(count * spans, 1, [&](int64_t begin, int64_t end) {
      const Scratch<float> own(size);
      for (int64_t i = begin; i < end; ++i) {
        const Block& block = blocks[i / spans];
        float* state = spans > 1 ? states.get() + i * size : own.get();
        const int64_t start = block.start + i % spans * span;
        attend(block, start, start + span, {state, state_width()});
        if (spans == 1) finish(block, state, 1, size);
      }
    });
    if (spans > 1)
      share_out(count, 4, [&](int64_t begin, int64_t end) {
        for (int64_t i = begin; i < end; ++i) finish(blocks[i], states.get() + i * spans * size, spans, size);
      });
  }

  // Queries that start at the same key share their blocks.
  std::vector<Block> plan_blocks() const {
    std::vector<Block> blocks;
    for (int64_t sequence = 0; sequence < batch; ++sequence)
      for (int64_t from = 0, to = 0; from < queries; from = to) {
        const int64_t start = first_seen(sequence, from);
        do ++to;
        while (to < queries && first_seen(sequence, to) == start);
        const int64_t rows = (to - from) * group;
        for (int64_t head = 0; head < heads; ++head)
          for (int64_t row = (rows - 1) / kBlock * kBlock; row >= 0; row -= kBlock)  // long causal ones first
            blocks.push_back({sequence, head, from * group + row, std::min(kBlock, rows - row), start});
      }
    return blocks;
  }

  int64_t position(int64_t sequence, int64_t query) const { return (lengths ? lengths[sequence] : 0) + query; }

  int64_t first_seen(int64_t sequence, int64_t query) const {
    const int64_t start = window ? std::max<int64_t>(position(sequence, query) + 1 - window, 0) : 0;
    const bool one_mask = allowed.data && (allowed.strides[1] == 0 || heads * group == 1);
    if (!one_mask || queries > kMostDecoded) return start;
    const bool* mask = allowed(sequence, 0)[query];
    const void* seen = std::memchr(mask + start, 1, capacity - start);
    return seen ? static_cast<const bool*>(seen) - mask : capacity;
  }

  int64_t stop_of(const Block& block, int64_t row) const {
    return causal ? std::min(position(block.batch, (block.first + row) / group) + 1, capacity) : capacity;
  }

  template <class T>
  const T* row_of(const Heads<T>& tensor, const Block& block, int64_t row) const {
    const int64_t r = block.first + row;
    return tensor(block.batch, block.head * group + r % group)[r / group];
  }

  // Rows [first, first + count) of a block's head. They are copied to `spare` if they lie in pages,
  // or if unpacking the last one would read past the buffer.
  Rows<const uint8_t> tile_rows(const Heads<uint8_t>& buffer, const HeadLayout& layout, const Block& block,
                                int64_t first, int64_t count, uint8_t* spare) const {
    const bool is_at_end = layout.packed() && first + count == capacity;
    if (!pages.table && !is_at_end) return buffer(block.batch, block.head).from(first);
    const int64_t bytes = layout.bytes();
    for (int64_t done = 0; done < count;) {
      const Rows<const uint8_t> page = buffer(pages.page(block.batch, first + done), block.head);
      for (int64_t row = pages.offset(first + done); row < pages.size && done < count; ++row, ++done)
        std::memcpy(spare + done * bytes, page[row], bytes);
    }
    return {spare, bytes};
  }

  void attend(const Block& block, int64_t start, int64_t stop, Rows<float> state) const {
    const int64_t key_width = key.layout.width, value_width = value.layout.width;
    const int64_t stride = round_up(std::max(key_width, value_width) + kLanes + 1, 16);
    const Scratch<float> memory((2 * block.rows + kTile) * stride + block.rows * kTile);
    const Scratch<uint8_t> spare(kTile * std::max(key.layout.bytes(), value.layout.bytes()) + kLanes);
    const Rows<float> raw{memory.get(), stride}, q = key.bases ? raw.from(block.rows) : raw;
    const Rows<float> tile = raw.from(2 * block.rows), scores{tile[kTile], kTile};
    float shifts[kBlock] = {};  // query · key mean: the softmax ignores it, a soft cap does not
    int64_t limits[kBlock];
    const bool* masks[kBlock];
    Floats totals[kBlock];
    for (int64_t r = 0; r < block.rows; ++r) {
      const float* source = row_of(query, block, r);
      for (int64_t k = 0; k < key_width; ++k) raw[r][k] = source[k] * scale;
      std::fill_n(state[r], value_width, 0.f);
      state[r][value_width] = -INFINITY, totals[r] = Floats{};
      limits[r] = std::min(stop, stop_of(block, r));
      masks[r] = allowed.data ? row_of(allowed, block, r) : nullptr;
    }
    if (key.bases) {
      std::fill_n(q.data, block.rows * stride, 0.f);
      accumulate(raw, block.rows, key.basis(block.head), key_width, key_width, q);
      if (softcap > 0) dots<float>(raw, block.rows, {key.mean(block.head), 0}, 1, key_width, {shifts, 1});
    }

    for (int64_t first = start; first < limits[block.rows - 1]; first += kTile) {
      const int64_t count = std::min(kTile, limits[block.rows - 1] - first);
      const auto sees_any = [&](const bool* mask) { return !mask || std::memchr(mask + first, 1, count); };
      if (std::none_of(masks, masks + block.rows, sees_any)) continue;
      with_tile(key.layout, tile_rows(keys, key.layout, block, first, count, spare.get()), count, tile,
                [&](auto rows) { dots(q, block.rows, rows, count, key_width, scores); });
      for (int64_t r = 0; r < block.rows; ++r) {
        if (softcap > 0) cap(scores[r], count, shifts[r]);
        if (added.data) {
          const float* bias = row_of(added, block, r) + first;
          for (int64_t t = 0; t < count; ++t) scores[r][t] += bias[t];
        }
        const int64_t seen = std::clamp<int64_t>(limits[r] - first, 0, count);
        weigh(scores[r], seen, masks[r] ? masks[r] + first : nullptr, state[r], totals[r]);
      }
      with_tile(value.layout, tile_rows(values, value.layout, block, first, count, spare.get()), count, tile,
                [&](auto rows) { accumulate(scores, block.rows, rows, value_width, count, state); });
    }
    for (int64_t r = 0; r < block.rows; ++r) state[r][value_width + 1] = reduce<plus>(totals[r]);
  }

  void cap(float* scores, int64_t count, float shift) const {
    for (int64_t t = 0; t < count; t += kLanes) {
      const Floats x = (load(scores + t, count - t) + shift) * (2 / softcap);
      write(scores + t, softcap - 2 * softcap / (exp(smaller(splat(87.f), x)) + 1.f));
    }
  }

  // Turns a tile's scores into weights, and rescales the state if the largest score has moved.
  COQUANT_INLINE void weigh(float* scores, int64_t seen, const bool* mask, float* state,
                            Floats& total) const {
    const int64_t width = value.layout.width;
    Floats masked[kTile / kLanes], top = splat(state[width]);
    COQUANT_UNROLL for (int v = 0; v < kTile / kLanes; ++v) {
      const int64_t t = v * kLanes;
      masked[v] = load(scores + t);
      if (seen < kTile) masked[v] = lane_numbers() < int(seen - t) ? masked[v] : splat(-INFINITY);
      if (mask && t < seen) {
        const Floats keep = load(reinterpret_cast<const int8_t*>(mask + t), seen - t);
        masked[v] = keep > 0 ? masked[v] : splat(-INFINITY);
      }
      top = larger(top, masked[v]);
    }
    const float largest = reduce<larger>(top);
    if (largest > state[width]) {
      const float shrink = std::exp(state[width] - largest);
      for (int64_t k = 0; k < width; ++k) state[k] *= shrink;
      total *= shrink, state[width] = largest;
    }
    COQUANT_UNROLL for (int v = 0; v < kTile / kLanes; ++v) {
      const Floats weights = exp(masked[v] - (largest == -INFINITY ? 0 : largest));
      write(scores + v * kLanes, weights), total += weights;
    }
  }

  // Merges the spans' states, and returns each row to the model's own basis.
  void finish(const Block& block, const float* states, int64_t spans, int64_t size) const {
    const int64_t width = value.layout.width;
    const Scratch<float> memory(2 * block.rows * width);
    const Rows<float> merged{memory.get(), width}, result = merged.from(block.rows);
    float kept[kBlock];  // the share of the weight that the sink leaves
    for (int64_t r = 0; r < block.rows; ++r) {
      const Rows<const float> state{states + r * state_width(), size};
      float largest = -INFINITY, total = 0;
      for (int64_t s = 0; s < spans; ++s) largest = std::max(largest, state[s][width]);
      std::fill_n(merged[r], width, 0.f);
      for (int64_t s = 0; s < spans; ++s) {
        const float weight = largest == -INFINITY ? 0 : std::exp(state[s][width] - largest);
        total += weight * state[s][width + 1];
        for (int64_t k = 0; k < width; ++k) merged[r][k] += weight * state[s][k];
      }
      if (total != 0)
        for (int64_t k = 0; k < width; ++k) merged[r][k] /= total;
      kept[r] = !sinks ? 1 : total == 0 ? 0 : total / (total + std::exp(sink_score(block, r) - largest));
    }
    if (value.bases) dots(merged, block.rows, value.basis(block.head), width, width, result);
    for (int64_t r = 0; r < block.rows; ++r) {
      const int64_t token = (block.first + r) / group, member = (block.first + r) % group;
      float* target = out + (((block.batch * queries + token) * heads + block.head) * group + member) * width;
      for (int64_t k = 0; k < width; ++k)
        target[k] = (value.bases ? result[r][k] + value.mean(block.head)[k] : merged[r][k]) * kept[r];
    }
  }

  // Uncapped scores leave out query · key mean, so the sink's does too.
  float sink_score(const Block& block, int64_t row) const {
    float shift = 0;
    if (softcap <= 0 && key.means)
      dots<float>({row_of(query, block, row), 0}, 1, {key.mean(block.head), 0}, 1, key.layout.width, {&shift, 1});
    return sinks[block.head * group + (block.first + row) % group] - shift * scale;
  }
};

}  // namespace coquant
