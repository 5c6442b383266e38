// The memory of a plan's results. A block is reused once its tensor has died, so a replay finds
// each value where the recording left it, and touches no more memory than a plain run would.
#pragma once

#include <map>

#include "../scratch.h"
#include "../stable/registry.h"

namespace coquant {

class Pool : public std::enable_shared_from_this<Pool> {
 public:
  Tensor lend(Sizes sizes, Sizes strides, Dtype dtype) {
    const int64_t count = extent(sizes, strides), bytes = count * dtype.bytes();
    void* block = take(bytes);
    std::unique_ptr<Loan> loan(new Loan{shared_from_this(), block, bytes});
    return Registry<Loan>::adopt(std::move(loan), block, count, dtype).view(sizes, strides);
  }

  bool lent(const Tensor& tensor) const {
    const Loan* loan = Registry<Loan>::find(tensor);
    return loan && loan->pool.get() == this;
  }

 private:
  struct Loan {
    std::shared_ptr<Pool> pool;
    void* block;
    int64_t bytes;

    ~Loan() {
      const std::lock_guard lock(pool->mutex_);
      pool->spare_[bytes].push_back(block);
    }
  };

  void* take(int64_t bytes) {
    const std::lock_guard lock(mutex_);
    std::vector<void*>& spare = spare_[bytes];
    if (spare.empty()) return blocks_.emplace_back(bytes).get();
    void* block = spare.back();
    spare.pop_back();
    return block;
  }

  std::mutex mutex_;
  std::vector<Scratch<char>> blocks_;
  std::map<int64_t, std::vector<void*>> spare_;
};

}  // namespace coquant
