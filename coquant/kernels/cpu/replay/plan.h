// A replay plan is a list of kernel launches whose arguments are already checked and bound. Running it
// costs no dispatch, allocation or Python: it is to these kernels what a CUDA graph is to a GPU's.
#pragma once

#include <functional>

#include "../threads.h"
#include "constants.h"
#include "lookahead.h"
#include "pool.h"

namespace coquant {

// The tensors whose shapes change from one replay to the next: the cache's buffers, and masks.
using Inputs = std::vector<Tensor>;

class Plan {
 public:
  static inline thread_local Plan* recording = nullptr;

  void add(const char* name, std::function<void(const Inputs&)> run) {
    steps_.push_back({name, std::move(run), lookahead_.size()});
  }
  int64_t size() const { return steps_.size(); }

  Tensor buffer(Sizes sizes, Sizes strides, Dtype dtype) { return pool_->lend(sizes, strides, dtype); }

  // A step is about to hold the address of `tensor`.
  void keep(const Tensor& tensor) {
    COQUANT_CHECK(tensor.is_cpu(), "a plan holds only CPU tensors");
    if (pool_->lent(tensor)) return;
    constants_.add(tensor);
    if (tensor.is_contiguous()) lookahead_.add(tensor.data(), tensor.nbytes());
  }

  // The same memory, in a tensor that does not stop the pool from reusing it.
  Tensor alias(const Tensor& tensor) {
    keep(tensor);
    const Sizes sizes = tensor.sizes(), strides = tensor.strides();
    return Tensor::on(const_cast<void*>(tensor.data()), extent(sizes, strides), tensor.dtype()).view(sizes, strides);
  }

  // Steps that are given `placeholder` get the next of the inputs instead, which for now is `value`.
  void add_input(const Tensor& placeholder, const Tensor& value) {
    placeholders_.push_back(placeholder);
    inputs_.push_back(value);
  }
  int64_t position(const Tensor& tensor) const {
    for (size_t i = 0; i < placeholders_.size(); ++i)
      if (placeholders_[i].identity() == tensor.identity()) return i;
    return -1;
  }
  const Inputs& inputs() const { return inputs_; }

  // False if a tensor has moved since the recording, which is then of no more use.
  bool bind(Inputs inputs) {
    COQUANT_CHECK(inputs.size() == placeholders_.size(), "this plan takes ", placeholders_.size(), " inputs");
    if (!constants_.in_place()) return false;
    inputs_ = std::move(inputs);
    return true;
  }
  void unbind() { inputs_.clear(); }

  // Calls `work` in a parallel region, whose idle threads fetch the weights that `run` reads next.
  template <class Work>
  void with_threads(const Work& work) {
    ThreadPool::lead(work, Lookahead::Reader(lookahead_));
  }

  void run(int64_t first, int64_t stop, bool profiled) {
    COQUANT_CHECK(0 <= first && stop <= size() && inputs_.size() == placeholders_.size(),
                  "a replay needs a bound plan, and steps that it has");
    for (int64_t i = first; i < stop; ++i) {
      const Event event(profiled ? start_event(steps_[i].name) : nullptr, stable::aoti_record_function_end);
      lookahead_.reach(steps_[i].streams_read);
      steps_[i].run(inputs_);
    }
    if (stop == size()) lookahead_.reach(0);
  }

 private:
  // A span of time in torch's profiler.
  using Event = std::unique_ptr<AtenRecordFunctionOpaque, decltype(+stable::aoti_record_function_end)>;
  static Event::pointer start_event(const char* name) {
    return stable::ask<Event::pointer>(stable::aoti_record_function_start, name, nullptr, nullptr, 0);
  }

  struct Step {
    const char* name;
    std::function<void(const Inputs&)> run;
    int64_t streams_read;  // by this step and those before it
  };

  std::vector<Step> steps_;
  Lookahead lookahead_;
  std::shared_ptr<Pool> pool_ = std::make_shared<Pool>();
  std::vector<Tensor> placeholders_, inputs_;
  Constants constants_;
};

// An argument that may be one of the plan's inputs, and is then looked up at each replay.
class BoundInput {
 public:
  explicit BoundInput(const Tensor& tensor) {
    Plan* plan = tensor.defined() ? Plan::recording : nullptr;
    position_ = plan ? plan->position(tensor) : -1;
    if (position_ < 0) fixed_ = plan ? plan->alias(tensor) : tensor;
  }
  const Tensor& operator()(const Inputs& inputs) const { return position_ < 0 ? fixed_ : inputs[position_]; }

 private:
  int64_t position_;
  Tensor fixed_;
};

// Memory for a kernel's result.
inline Tensor new_result(Sizes sizes, Dtype dtype) {
  if (Plan::recording) return Plan::recording->buffer(sizes, contiguous_strides(sizes), dtype);
  return Tensor::empty(sizes, dtype);
}

// Runs `step` now and, while recording, at each replay too.
template <class Step>
void launch(const char* name, const Step& step) {
  if (!Plan::recording) return step(Inputs{});
  struct Pause {
    Plan* plan = std::exchange(Plan::recording, nullptr);
    ~Pause() { Plan::recording = plan; }
  } pause;
  step(pause.plan->inputs());
  pause.plan->add(name, step);
}

}  // namespace coquant
