// The memory of a tape's results. A block is reused once its tensor has died, so a replay finds
// each value where the recording left it, and touches no more memory than a plain run would.
#pragma once

#include <ATen/core/Tensor.h>
#include <c10/core/CPUAllocator.h>

#include <map>
#include <mutex>

namespace coquant {

// A tensor on `storage`, made without the dispatcher.
inline at::Tensor tensor_on(c10::Storage storage, at::ScalarType dtype, at::IntArrayRef sizes,
                            at::IntArrayRef strides) {
  at::Tensor tensor = at::detail::make_tensor<c10::TensorImpl>(
      std::move(storage), c10::DispatchKeySet(c10::DispatchKey::CPU), c10::scalarTypeToTypeMeta(dtype));
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(sizes, strides);
  return tensor;
}

class Pool : public std::enable_shared_from_this<Pool> {
 public:
  c10::Storage lend(size_t bytes) {
    const std::lock_guard lock(mutex_);
    std::vector<void*>& spare = spare_[bytes];
    if (spare.empty()) spare.push_back(blocks_.emplace_back(c10::GetCPUAllocator()->allocate(bytes)).get());
    Loan* loan = new Loan{shared_from_this(), spare.back(), bytes};
    spare.pop_back();
    return {c10::Storage::use_byte_size_t(), bytes, c10::DataPtr(loan->block, loan, give_back, at::kCPU)};
  }

  bool lent(const c10::Storage& storage) const {
    const Loan* loan = storage.data_ptr().cast_context<Loan>(give_back);
    return loan && loan->pool.get() == this;
  }

 private:
  struct Loan {
    std::shared_ptr<Pool> pool;
    void* block;
    size_t bytes;
  };

  static void give_back(void* context) {
    const std::unique_ptr<Loan> loan(static_cast<Loan*>(context));
    const std::lock_guard lock(loan->pool->mutex_);
    loan->pool->spare_[loan->bytes].push_back(loan->block);
  }

  std::mutex mutex_;
  std::vector<c10::DataPtr> blocks_;
  std::map<size_t, std::vector<void*>> spare_;
};

}  // namespace coquant
