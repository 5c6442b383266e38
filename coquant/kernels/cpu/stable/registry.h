// torch does not say whose memory a tensor lies on, so the owners are listed by that address.
#pragma once

#include <mutex>
#include <unordered_map>

#include "tensor.h"

namespace coquant {

template <class Owner>
class Registry {
 public:
  // A vector on `owner`'s memory. The owner dies with the last tensor that uses it.
  static Tensor adopt(std::unique_ptr<Owner> owner, void* data, int64_t count, Dtype dtype) {
    const Tensor tensor = Tensor::on(data, count, dtype, release, owner.get());
    const std::lock_guard lock(list().mutex);
    list().owners[data] = owner.release();
    return tensor;
  }

  // Null for anybody else's memory.
  static Owner* find(const Tensor& tensor) {
    const void* address = tensor.offset() == 0 && tensor.numel() ? tensor.data() : tensor.storage().data();
    const std::lock_guard lock(list().mutex);
    const auto entry = list().owners.find(address);
    return entry == list().owners.end() ? nullptr : entry->second;
  }

 private:
  struct List {
    std::mutex mutex;
    std::unordered_map<const void*, Owner*> owners;
  };

  // Never destroyed: a tensor may outlive this library's globals.
  static List& list() {
    static List* const list = new List;
    return *list;
  }

  static void release(void* data, void* context) {
    const std::unique_ptr<Owner> owner(static_cast<Owner*>(context));
    const std::lock_guard lock(list().mutex);
    list().owners.erase(data);
  }
};

}  // namespace coquant
