// Picks each sequence's next token as transformers does: the likeliest one, or a draw after
// temperature, top-k, top-p and min-p, in that order.
//
// `torch.multinomial` draws an exponential number for every token, and takes the largest probability
// over its number. This uses the same random bits in the same way, so a seed gives the same tokens.
#pragma once

#include <queue>

#include "../arguments.h"
#include "aten_call.h"

namespace coquant {

struct Sampling {
  Shape banned;  // tokens that are never picked
  bool draws;
  float temperature;
  int64_t top_k;  // zero for all
  float top_p, min_p;
};

class Sampler {
 public:
  // It reads `logits` [batch, vocabulary] where they lie, at every call.
  Sampler(const Tensor& logits, Sampling settings)
      : settings_(std::move(settings)), batch_(logits.size(0)), size_(logits.size(-1)) {
    COQUANT_CHECK(logits.dim() == 2 && size_ > 0, "logits must be [batch, vocabulary], got ", logits);
    COQUANT_CHECK(settings_.temperature > 0 && settings_.top_k >= 0, "temperature must be positive, and top_k too");
    source_ = logits.detached();
    is_direct_ = Operand::fits(logits);
    logits_ = is_direct_ ? source_ : Tensor::empty(logits.sizes(), kFloat);
    if (!settings_.draws) return;
    uniforms_ = Tensor::empty(logits.sizes(), kDouble);
    draw_.emplace("aten::uniform_", "", AtenCall::Spelling{"offn", {uniforms_}, {}, {0, 1}, {}});
  }

  void operator()(int64_t* tokens) const {
    if (!is_direct_) logits_.copy_from(source_);
    if (draw_) (*draw_)();
    const Reals logits{logits_.mutable_data(), logits_.stride(0), logits_.dtype() == kBFloat16};
    const double* uniforms = draw_ ? static_cast<const double*>(uniforms_.data()) : nullptr;
    share_out(batch_, 1, [&](int64_t begin, int64_t end) {
      const Scratch<float> scores(round_up(size_, kLanes));
      for (int64_t row = begin; row < end; ++row) {
        const float top = read_scores(logits, row, scores.get());
        tokens[row] = uniforms ? draw(scores.get(), top, uniforms + row * size_) : first_best(scores.get(), top);
      }
    });
  }

 private:
  // The lowest score in the nucleus, and how many of the tokens that have it lie outside.
  struct Edge {
    float score;
    int64_t excess;
  };

  // Pads them to whole vectors, and returns the largest; NaN if any is.
  float read_scores(Reals logits, int64_t row, float* scores) const {
    for (int64_t i = 0; i < size_; i += kLanes)
      write(scores + i, logits.get(row, i, size_ - i) / settings_.temperature);
    std::fill(scores + size_, scores + round_up(size_, kLanes), -INFINITY);
    for (const int64_t token : settings_.banned)
      if (0 <= token && token < size_) scores[token] = -INFINITY;
    Floats top = splat(-INFINITY), poison{};
    for (int64_t i = 0; i < size_; i += kLanes) {
      const Floats v = load(scores + i);
      top = larger(top, v), poison += v == v ? Floats{} : v;
    }
    return reduce<larger>(top) + reduce<plus>(poison);
  }

  int64_t first_best(const float* scores, float top) const {
    if (std::isnan(top)) return std::find_if(scores, scores + size_, [](float x) { return x != x; }) - scores;
    return std::find(scores, scores + size_, top) - scores;
  }

  // The k-th largest score. Its equals are kept too.
  float least_of_top_k(const float* scores) const {
    const int64_t k = settings_.top_k;
    if (k == 0 || k >= size_) return -INFINITY;
    std::priority_queue<float, std::vector<float>, std::greater<>> best(scores, scores + k);
    for (int64_t i = k; i < size_; ++i)
      if (scores[i] > best.top()) best.pop(), best.push(scores[i]);
    return best.top();
  }

  int64_t draw(float* scores, float top, const double* uniforms) const {
    COQUANT_CHECK(std::isfinite(top), "cannot sample: the scores hold inf or nan, or rule out every token");
    const float least = least_of_top_k(scores);
    const Scratch<float> memory(round_up(size_, kLanes));
    float* weights = memory.get();  // probabilities, over the largest one
    double total = 0;
    for (int64_t i = 0; i < size_; i += kLanes) {
      const Floats v = load(scores + i), kept = v < least ? Floats{} : exp(v - top);
      write(scores + i, v < least ? splat(-INFINITY) : v), write(weights + i, kept), total += reduce<plus>(kept);
    }
    const Edge edge = settings_.top_p < 1 ? keep_nucleus(scores, weights, total) : Edge{};
    const int64_t token = race(weights, uniforms);
    if (!edge.excess || scores[token] != edge.score) return token;
    drop_excess(scores, weights, edge);
    return race(weights, uniforms);
  }

  int64_t race(const float* weights, const double* uniforms) const {
    int64_t best = 0;
    double best_ratio = 0;
    for (int64_t i = 0; i < size_; ++i) {
      // An exponential number is no less than its uniform one, which spares most logarithms.
      if (weights[i] == 0 || weights[i] < settings_.min_p || weights[i] <= best_ratio * uniforms[i]) continue;
      if (const double ratio = weights[i] / -std::log1p(-uniforms[i]); ratio > best_ratio) best = i, best_ratio = ratio;
    }
    return best;
  }

  // Drops the least likely tokens, as many as weigh no more than 1 - top_p together, but for those
  // that tie with one that stays.
  Edge keep_nucleus(const float* scores, float* weights, double total) const {
    const double allowance = (1 - double{settings_.top_p}) * total;
    const float negligible = std::min(allowance / size_, 1.);  // all below it go, and need no sorting
    std::vector<std::pair<float, int32_t>> ranked;
    double dropped = 0;
    for (int32_t token = 0; token < size_; ++token) {
      if (weights[token] == 0) continue;
      if (weights[token] < negligible) dropped += std::exchange(weights[token], 0);
      else ranked.emplace_back(scores[token], token);
    }
    std::sort(ranked.begin(), ranked.end());
    size_t outside = 0;
    while (outside + 1 < ranked.size() && (dropped += weights[ranked[outside].second]) <= allowance) ++outside;
    Edge edge{ranked[outside].first, 0};
    for (size_t i = 0; i < outside; ++i) {
      if (ranked[i].first == edge.score) ++edge.excess;
      else weights[ranked[i].second] = 0;
    }
    return edge;
  }

  // Which of equal scores go is up to torch's sort, which is not stable. It is slow, and is asked
  // only when one of them would be drawn.
  void drop_excess(float* scores, float* weights, Edge edge) const {
    const Tensor sorted = Tensor::empty({size_}, kFloat), order = Tensor::empty({size_}, kLong);
    AtenCall("aten::sort", "values", {"tiioo", {Tensor::on(scores, size_, kFloat), sorted, order}, {0, 0}, {}, {}})();
    for (const int64_t* token = static_cast<const int64_t*>(order.data()); edge.excess; ++token)
      if (scores[*token] == edge.score) weights[*token] = 0, --edge.excess;
  }

  Sampling settings_;
  int64_t batch_, size_;
  Tensor source_, logits_, uniforms_;
  bool is_direct_;  // or else `logits_` is a float32 copy of `source_`
  std::optional<AtenCall> draw_;
};

}  // namespace coquant
