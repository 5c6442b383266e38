// A call of one of ATen's `out` overloads, to be made again and again.
#pragma once

#include <functional>

#include "../stable/boxing.h"

namespace coquant {

class AtenCall {
 public:
  // The arguments, sorted by type. `kinds` has a letter for each, in the schema's order: t and o
  // for a tensor that is read or written, i for an integer or a flag, f, s, l for a list of
  // integers (its length comes first) and n for None. A ? in front makes the next an optional.
  struct Spelling {
    std::string kinds;
    std::vector<Tensor> tensors;
    Shape integers;
    std::vector<double> floats;
    std::vector<std::string> strings;
  };

  AtenCall(std::string name, std::string overload, Spelling left)
      : name_(std::move(name)), overload_(std::move(overload)),
        results_(std::count(left.kinds.begin(), left.kinds.end(), 'o')) {
    while (!left.kinds.empty()) arguments_.push_back(next_argument(left));
    COQUANT_CHECK(arguments_.size() <= kMostArguments, name_, " has too many arguments for a plan");
  }

  void operator()() const {
    stable::Value stack[kMostArguments];
    for (size_t i = 0; i < arguments_.size(); ++i) stack[i] = arguments_[i]();
    stable::succeed(stable::aoti_torch_call_dispatcher(name_.c_str(), overload_.c_str(), stack));
    for (int64_t i = 0; i < results_; ++i) stable::aoti_torch_delete_tensor_object(stable::Handle(stack[i]));
  }

 private:
  using Argument = std::function<stable::Value()>;  // the dispatcher uses up each value
  static constexpr size_t kMostArguments = 32;

  template <class Items>
  static typename Items::value_type pop(Items& items) {
    const auto first = items.at(0);
    items.erase(items.begin());
    return first;
  }

  static Argument next_argument(Spelling& left) {
    const auto constant = [](auto value) -> Argument { return [value] { return stable::box(value); }; };
    switch (const char kind = pop(left.kinds)) {
      case 't':
      case 'o': return constant(pop(left.tensors));
      case 'i': return constant(pop(left.integers));
      case 'f': return constant(pop(left.floats));
      case 's': return constant(pop(left.strings));
      case 'l': {
        Shape list(pop(left.integers));
        for (int64_t& item : list) item = pop(left.integers);
        return constant(list);
      }
      case 'n': return [] { return stable::kNone; };
      case '?': return [inner = next_argument(left)] { return stable::box_present(inner()); };
      default: fail("no argument is of kind ", kind);
    }
  }

  std::string name_, overload_;
  int64_t results_;
  std::vector<Argument> arguments_;
};

}  // namespace coquant
