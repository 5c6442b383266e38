// The memory outside its pool that a plan holds addresses of: weights, mostly.
#pragma once

#include <unordered_set>

#include "../stable/tensor.h"

namespace coquant {

class Constants {
 public:
  void add(const Tensor& tensor) {
    const Tensor storage = tensor.storage();
    if (seen_.insert(storage.data()).second) entries_.push_back({storage, storage.data(), storage.identity()});
  }

  // `share_memory_` and its like move a storage's bytes, and free the old ones.
  bool in_place() const {
    constexpr size_t kAhead = 12;
    for (size_t i = 0; i < entries_.size(); ++i) {
      if (i + kAhead < entries_.size()) entries_[i + kAhead].prefetch();
      if (entries_[i].storage.data() != entries_[i].address) return false;
    }
    return true;
  }

 private:
  struct Entry {
    Tensor storage;
    const void* address;
    const void* record;  // somewhere in what torch keeps about the tensor

    // There are thousands, and each step's weights push them all out of the cache.
    void prefetch() const {
      __builtin_prefetch(storage.handle());
      for (const int offset : {-64, 0, 64, 128}) __builtin_prefetch((const void*)(intptr_t(record) + offset));
    }
  };

  std::vector<Entry> entries_;
  std::unordered_set<const void*> seen_;
};

}  // namespace coquant
