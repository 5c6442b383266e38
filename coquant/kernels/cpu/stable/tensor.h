// A shared reference to one of torch's tensors.
#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <ostream>
#include <vector>

#include "abi.h"
#include "check.h"

namespace coquant {

using Shape = std::vector<int64_t>;

// Sizes or strides that somebody else holds.
class Sizes {
 public:
  Sizes(const int64_t* data, int64_t count) : data_(data), count_(count) {}
  Sizes(const std::initializer_list<int64_t>& sizes) : Sizes(std::data(sizes), sizes.size()) {}
  Sizes(const Shape& shape) : Sizes(shape.data(), shape.size()) {}

  const int64_t* begin() const { return data_; }
  const int64_t* end() const { return data_ + count_; }
  int64_t size() const { return count_; }
  int64_t operator[](int64_t index) const { return data_[index]; }
  Shape shape() const { return {begin(), end()}; }
  bool operator==(const Sizes& other) const { return std::equal(begin(), end(), other.begin(), other.end()); }

  friend std::ostream& operator<<(std::ostream& out, const Sizes& sizes) {
    out << '[';
    for (int64_t i = 0; i < sizes.size(); ++i) out << (i ? ", " : "") << sizes[i];
    return out << ']';
  }

 private:
  const int64_t* data_;
  int64_t count_;
};

inline Shape contiguous_strides(Sizes sizes) {
  Shape strides(sizes.size(), 1);
  for (int64_t i = sizes.size() - 1; i > 0; --i) strides[i - 1] = strides[i] * std::max<int64_t>(sizes[i], 1);
  return strides;
}

struct Dtype {
  int32_t code;

  static Dtype named(const std::string& name) { return {stable::constant("aoti_torch_dtype_" + name)}; }
  int64_t bytes() const { return stable::aoti_torch_dtype_element_size(code); }
  bool operator==(const Dtype&) const = default;

  friend std::ostream& operator<<(std::ostream& out, Dtype dtype) {
    for (const char* name :
         {"bool", "uint8", "int8", "int16", "int32", "int64", "float16", "bfloat16", "float32", "float64"})
      if (dtype == named(name)) return out << name;
    return out << "dtype " << dtype.code;
  }
};

inline const Dtype kBool = Dtype::named("bool"), kByte = Dtype::named("uint8"), kChar = Dtype::named("int8"),
                   kInt = Dtype::named("int32"), kLong = Dtype::named("int64"), kHalf = Dtype::named("float16"),
                   kBFloat16 = Dtype::named("bfloat16"), kFloat = Dtype::named("float32"),
                   kDouble = Dtype::named("float64");

class Tensor {
 public:
  Tensor() = default;  // undefined
  explicit Tensor(stable::Handle owned) : handle_(owned, stable::aoti_torch_delete_tensor_object) {}

  static Tensor empty(Sizes sizes, Dtype dtype) {
    return Tensor(stable::ask<stable::Handle>(stable::aoti_torch_empty_strided, sizes.size(), sizes.begin(),
                                              contiguous_strides(sizes).data(), dtype.code, kCpu, -1));
  }

  // A vector on our memory. `release(data, context)` is called, if given, once no tensor uses it.
  static Tensor on(void* data, int64_t count, Dtype dtype, void (*release)(void*, void*) = nullptr,
                   void* context = nullptr) {
    const int64_t stride = 1;
    stable::Handle made;
    stable::succeed(stable::torch_from_blob(data, 1, &count, &stride, 0, dtype.code, kCpu, -1, &made, kStrided,
                                            nullptr, 0, release, context));
    return Tensor(made);
  }

  bool defined() const { return bool(handle_); }
  stable::Handle handle() const { return handle_.get(); }
  // Equal for references to one tensor, since each tensor keeps its own sizes.
  const void* identity() const { return sizes().begin(); }

  bool is_cpu() const { return get<int32_t>(stable::aoti_torch_get_device_type) == kCpu; }
  Dtype dtype() const { return {get<int32_t>(stable::aoti_torch_get_dtype)}; }
  int64_t dim() const { return get<int64_t>(stable::aoti_torch_get_dim); }
  int64_t numel() const { return get<int64_t>(stable::aoti_torch_get_numel); }
  int64_t nbytes() const { return numel() * dtype().bytes(); }
  bool is_contiguous() const { return get<bool>(stable::aoti_torch_is_contiguous); }
  Sizes sizes() const { return {get<int64_t*>(stable::aoti_torch_get_sizes), dim()}; }
  Sizes strides() const { return {get<int64_t*>(stable::aoti_torch_get_strides), dim()}; }
  int64_t size(int64_t axis) const { return sizes()[position(axis)]; }
  int64_t stride(int64_t axis) const { return strides()[position(axis)]; }

  const void* data() const { return get<const void*>(stable::torch_get_const_data_ptr); }
  void* mutable_data() const { return get<void*>(stable::torch_get_mutable_data_ptr); }
  int64_t offset() const { return get<int64_t>(stable::aoti_torch_get_storage_offset); }

  // All the memory that this tensor shares with its views.
  int64_t storage_bytes() const { return get<int64_t>(stable::aoti_torch_get_storage_size); }
  Tensor storage() const { return view({storage_bytes() / dtype().bytes()}, {1}, -offset()); }

  // It has no gradient. `skip` counts elements from this tensor's first, and nothing is checked.
  Tensor view(Sizes sizes, Sizes strides, int64_t skip = 0) const {
    return Tensor(stable::ask<stable::Handle>(stable::aoti_torch__reinterpret_tensor, handle(), sizes.size(),
                                              sizes.begin(), strides.begin(), skip));
  }
  Tensor detached() const { return view(sizes(), strides()); }

  bool broadcasts_to(Sizes shape) const {
    const Sizes own = sizes();
    return own.size() <= shape.size() && std::equal(own.begin(), own.end(), shape.end() - own.size(),
                                                    [](int64_t size, int64_t to) { return size == 1 || size == to; });
  }

  // Its strides once it is broadcast to `dims` dimensions.
  Shape broadcast_strides(int64_t dims) const {
    Shape strides(dims, 0);
    for (int64_t back = 1; back <= dim(); ++back) strides[dims - back] = size(-back) == 1 ? 0 : stride(-back);
    return strides;
  }

  // The caller sees to it that `source` asks for no gradient.
  void copy_from(const Tensor& source) const {
    stable::succeed(stable::aoti_torch_copy_(handle(), source.handle(), false));
  }

  friend std::ostream& operator<<(std::ostream& out, const Tensor& tensor) {
    return out << tensor.dtype() << " of shape " << tensor.sizes() << (tensor.is_cpu() ? "" : " on another device");
  }

 private:
  static inline const int32_t kCpu = stable::constant("aoti_torch_device_type_cpu");
  static inline const int32_t kStrided = stable::constant("aoti_torch_layout_strided");

  template <class Result>
  Result get(stable::Status (*function)(stable::Handle, Result*)) const {
    return stable::ask<Result>(function, handle());
  }

  int64_t position(int64_t axis) const {
    const int64_t dims = dim();
    COQUANT_CHECK(-dims <= axis && axis < dims, "a tensor of shape ", sizes(), " has too few dimensions");
    return axis < 0 ? axis + dims : axis;
  }

  std::shared_ptr<AtenTensorOpaque> handle_;
};

using MaybeTensor = std::optional<Tensor>;

// How many elements lie from a tensor's first to its last, and at least one.
inline int64_t extent(Sizes sizes, Sizes strides) {
  int64_t last = 0;
  for (int64_t i = 0; i < sizes.size(); ++i) {
    if (sizes[i] == 0) return 1;
    last += (sizes[i] - 1) * strides[i];
  }
  return last + 1;
}

}  // namespace coquant
