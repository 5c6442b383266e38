// C++ values to and from the stack of torch's dispatcher, and C++ functions as operators.
#pragma once

#include <bit>
#include <tuple>

#include "tensor.h"

namespace coquant::stable {

inline Value box(int64_t number) { return number; }
inline Value box(bool flag) { return flag; }
inline Value box(double number) { return std::bit_cast<Value>(number); }
inline Value box(const Tensor& tensor) { return Value(ask<Handle>(aoti_torch_new_tensor_handle, tensor.handle())); }
inline Value box(const std::string& text) {
  return Value(ask<StringOpaque*>(torch_new_string_handle, text.data(), text.size()));
}

template <class Item>
Value box(const std::vector<Item>& items) {
  const List list = ask<List>(torch_new_list_reserve_size, items.size());
  for (const Item& item : items) succeed(torch_list_push_back(list, box(item)));
  return Value(list);
}

constexpr Value kNone = 0;

// An optional that holds `value`.
inline Value box_present(Value value) {
  Value* cell = ask<Value*>(torch_new_stable_ivalue);
  *cell = value;
  return Value(cell);
}

// Each takes over what `value` owns.
inline void unbox(Value value, int64_t& number) { number = value; }
inline void unbox(Value value, bool& flag) { flag = uint8_t(value); }
inline void unbox(Value value, double& number) { number = std::bit_cast<double>(value); }
inline void unbox(Value value, Dtype& dtype) { dtype.code = int32_t(value); }
inline void unbox(Value value, Tensor& tensor) { tensor = Tensor(Handle(value)); }

inline void unbox(Value value, std::string& text) {
  text = ask<const char*>(torch_string_c_str, (StringOpaque*)value);
  torch_delete_string((StringOpaque*)value);
}

inline void unbox(Value value, MaybeTensor& maybe) {
  if (value == kNone) return;
  Tensor tensor(Handle(*(Value*)value));
  torch_delete_stable_ivalue((Value*)value);
  if (ask<bool>(aoti_torch_is_defined, tensor.handle())) maybe = std::move(tensor);
}

template <class Item>
void unbox(Value value, std::vector<Item>& items) {
  items.resize(ask<size_t>(torch_list_size, List(value)));
  for (size_t i = 0; i < items.size(); ++i) unbox(ask<Value>(torch_list_get_item, List(value), i), items[i]);
  torch_delete_list(List(value));
}

// Calls `function` with the arguments on `stack`, and leaves its results there.
template <class Result, class... Parameters>
void call_on(Value* stack, Result (*function)(Parameters...)) {
  std::tuple<std::decay_t<Parameters>...> arguments;
  std::apply([&, next = stack](auto&... each) mutable { (unbox(*next++, each), ...); }, arguments);
  if constexpr (std::is_void_v<Result>) std::apply(function, std::move(arguments));
  else if constexpr (std::is_same_v<Result, std::tuple<Tensor, Tensor>>) {
    const auto [first, second] = std::apply(function, std::move(arguments));
    stack[0] = box(first), stack[1] = box(second);
  } else stack[0] = box(std::apply(function, std::move(arguments)));
}

// A namespace of operators. What it registers stays for the life of the process.
class Operators {
 public:
  Operators(const char* name, const char* dispatch_key)
      : schemas_(ask<Library>(aoti_torch_library_init_fragment, name, __FILE__, __LINE__)),
        kernels_(ask<Library>(aoti_torch_library_init_impl, name, dispatch_key, __FILE__, __LINE__)) {}

  // False if it has been declared before.
  bool declare(const char* schema) const { return aoti_torch_library_def(schemas_, schema) == 0; }

  template <auto Function>
  void implement(const std::string& name) const {
    const auto boxed = [](Value* stack, uint64_t, uint64_t) { call_on(stack, Function); };
    succeed(torch_library_impl(kernels_, name.c_str(), boxed, kVersion));
  }

  template <auto Function>
  void define(const std::string& schema) const {
    if (!declare(schema.c_str())) throw_last_error();
    implement<Function>(schema.substr(0, schema.find('(')));
  }

 private:
  Library schemas_, kernels_;
};

}  // namespace coquant::stable
