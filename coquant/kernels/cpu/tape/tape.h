// A tape is a list of kernel launches whose arguments are already checked and bound. Replaying it
// costs no dispatch, allocation or Python: it is to these kernels what a CUDA graph is to a GPU's.
#pragma once

#include <ATen/EmptyTensor.h>
#include <ATen/core/ivalue.h>
#include <ATen/record_function.h>
#include <c10/util/strides.h>

#include <functional>
#include <unordered_set>

#include "../threads.h"
#include "lookahead.h"
#include "pool.h"

namespace coquant {

// The tensors whose shapes change from one replay to the next: histories and masks.
using Inputs = at::TensorList;

class Tape : public torch::CustomClassHolder {
 public:
  static inline thread_local Tape* recording = nullptr;
  // Counts the moments at which a result may stop being reusable.
  static inline thread_local int64_t epoch = 0;

  void add(const char* name, std::function<void(Inputs)> run) {
    steps_.push_back({name, std::move(run), lookahead_.size()});
  }
  int64_t size() const { return steps_.size(); }

  at::Tensor buffer(at::IntArrayRef sizes, at::IntArrayRef strides, at::ScalarType dtype) {
    const size_t bytes = at::detail::computeStorageNbytes(sizes, strides, c10::elementSize(dtype));
    return tensor_on(pool_->lend(bytes), dtype, sizes, strides);
  }
  bool owns(const at::Tensor& tensor) const { return pool_->lent(tensor.storage()); }

  // A step is about to hold the address of `tensor`.
  void keep(const at::Tensor& tensor) {
    const c10::Storage& storage = tensor.storage();
    if (owns(tensor)) return;
    if (seen_.insert(storage.unsafeGetStorageImpl()).second) constants_.emplace_back(storage, storage.data());
    if (tensor.is_contiguous()) lookahead_.add(tensor.const_data_ptr(), tensor.nbytes());
  }

  // The same memory, in a tensor that does not stop the pool from reusing it.
  at::Tensor alias(const at::Tensor& tensor) {
    keep(tensor);
    const size_t bytes = at::detail::computeStorageNbytes(tensor.sizes(), tensor.strides(), tensor.itemsize());
    c10::DataPtr memory(const_cast<void*>(tensor.const_data_ptr()), at::kCPU);
    return tensor_on({c10::Storage::use_byte_size_t(), bytes, std::move(memory)}, tensor.scalar_type(),
                     tensor.sizes(), tensor.strides());
  }

  // Steps that are given `placeholder` get the next of the inputs instead, which for now is `value`.
  void add_input(const at::Tensor& placeholder, const at::Tensor& value) {
    placeholders_.push_back(placeholder);
    inputs_.push_back(value);
  }
  int64_t position(const at::Tensor& tensor) const {
    for (size_t i = 0; i < placeholders_.size(); ++i)
      if (placeholders_[i].is_same(tensor)) return i;
    return -1;
  }
  Inputs inputs() const { return inputs_; }

  void bind(std::vector<at::Tensor> inputs) {
    TORCH_CHECK(inputs.size() == placeholders_.size(), "coquant: this tape takes ", placeholders_.size(), " inputs");
    for (const auto& [storage, address] : constants_)
      TORCH_CHECK(storage.data() == address, "coquant: a tensor has moved since this tape was recorded");
    inputs_ = std::move(inputs);
  }
  void unbind() { inputs_.clear(); }

  void replay(int64_t first, int64_t stop) {
    TORCH_CHECK(0 <= first && stop <= size() && inputs_.size() == placeholders_.size(),
                "coquant: replay needs a bound tape, and steps that it has");
    const auto run = [&] {
      for (int64_t i = first; i < stop; ++i) {
        RECORD_FUNCTION(steps_[i].name, c10::ArrayRef<const c10::IValue>{});
        lookahead_.reach(steps_[i].streams_read);
        steps_[i].run(inputs_);
      }
    };
    Team::lead(run, Lookahead::Reader(lookahead_));
  }

 private:
  struct Step {
    const char* name;
    std::function<void(Inputs)> run;
    int64_t streams_read;  // by this step and those before it
  };

  std::vector<Step> steps_;
  Lookahead lookahead_;
  std::shared_ptr<Pool> pool_ = std::make_shared<Pool>();
  std::vector<at::Tensor> placeholders_, inputs_;
  std::vector<std::pair<c10::Storage, const void*>> constants_;
  std::unordered_set<const c10::StorageImpl*> seen_;
};

// An argument that may be one of the tape's inputs, and is then looked up at each replay.
class Late {
 public:
  explicit Late(const at::Tensor& tensor) : position_(Tape::recording ? Tape::recording->position(tensor) : -1) {
    if (position_ < 0) fixed_ = Tape::recording && tensor.defined() ? Tape::recording->alias(tensor) : tensor;
  }
  const at::Tensor& operator()(Inputs inputs) const { return position_ < 0 ? fixed_ : inputs[position_]; }

 private:
  int64_t position_;
  at::Tensor fixed_;
};

// Memory for a kernel's result.
inline at::Tensor new_result(at::IntArrayRef sizes, at::ScalarType dtype) {
  if (Tape::recording) return Tape::recording->buffer(sizes, c10::contiguous_strides(sizes), dtype);
  return at::detail::empty_cpu(sizes, dtype);
}

// Runs `step` now and, while recording, at each replay too.
template <class Step>
void launch(const char* name, const Step& step) {
  if (!Tape::recording) return step(Inputs{});
  struct Pause {
    Tape* tape = std::exchange(Tape::recording, nullptr);
    ~Pause() { Tape::recording = tape; }
  } pause;
  step(pause.tape->inputs());
  pause.tape->add(name, step);
}

}  // namespace coquant
