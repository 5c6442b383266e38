// A tape is a list of kernel launches whose arguments are already checked and bound. Replaying it
// costs no dispatch, allocation or Python: it is to these kernels what a CUDA graph is to a GPU's.
#pragma once

#include <ATen/core/Tensor.h>
#include <ATen/record_function.h>

#include <functional>
#include <utility>
#include <vector>

namespace coquant {

using Inputs = at::TensorList;  // the tensors that differ from one replay to the next

class Tape {
 public:
  static inline thread_local Tape* recording = nullptr;

  explicit Tape(Inputs examples) : examples_(examples.vec()), inputs_(examples.size()) {}

  void add(const char* name, std::function<void(Inputs)> run) { steps_.push_back({name, std::move(run)}); }

  void keep(const at::Tensor& tensor) { memory_.emplace_back(tensor.storage(), tensor.storage().data()); }

  // Which input `tensor` is, or -1.
  int64_t position(const at::Tensor& tensor) const {
    for (size_t i = 0; i < examples_.size(); ++i)
      if (examples_[i].is_same(tensor)) return i;
    return -1;
  }

  void close(const at::Tensor& result) { examples_.clear(), result_ = result; }

  const at::Tensor& replay(Inputs inputs) const {
    TORCH_CHECK(inputs.size() == inputs_, "coquant: this tape takes ", inputs_, " inputs");
    for (const auto& [storage, address] : memory_)
      TORCH_CHECK(storage.data() == address,
                  "coquant: the model's tensors have moved; call coquant.compile again");
    for (const auto& [name, run] : steps_) {
      RECORD_FUNCTION(name, c10::ArrayRef<const c10::IValue>{});
      run(inputs);
    }
    return result_;
  }

 private:
  std::vector<at::Tensor> examples_;
  size_t inputs_;
  at::Tensor result_;
  std::vector<std::pair<const char*, std::function<void(Inputs)>>> steps_;
  std::vector<std::pair<c10::Storage, const void*>> memory_;
};

// An argument that may be one of the tape's inputs, and is then looked up at each replay.
class Late {
 public:
  explicit Late(const at::Tensor& tensor)
      : position_(Tape::recording ? Tape::recording->position(tensor) : -1),
        fixed_(position_ < 0 ? tensor : at::Tensor()) {}
  const at::Tensor& operator()(Inputs inputs) const { return position_ < 0 ? fixed_ : inputs[position_]; }

 private:
  int64_t position_;
  at::Tensor fixed_;
};

// Runs `step` now or, while recording, at each replay instead.
template <class Step>
void launch(const char* name, const Step& step) {
  if (Tape::recording) Tape::recording->add(name, step);
  else step(Inputs{});
}

}  // namespace coquant
