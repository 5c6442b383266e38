// A layer's keys or values, [batch, heads, length, width], in memory with capacity for more rows.
// A tensor that was handed out never changes: the memory knows how many of its rows are taken, and
// only a tensor that ends there may take more. A fork or a cropped cache moves instead.
#pragma once

#include <sys/mman.h>

#include <atomic>
#include <cstdlib>
#include <cstring>

#include "stable/registry.h"

namespace coquant {

class CacheMemory {
 public:
  // The same rows, followed by `tokens` more that only the caller may write.
  static Tensor lengthen(const Tensor& rows, int64_t tokens) {
    COQUANT_CHECK(rows.is_cpu() && rows.dim() == 4 && tokens >= 0,
                  "a cache must be [batch, heads, length, width] on the CPU, and can only grow");
    const int64_t length = rows.size(2);
    CacheMemory* memory = Registry<CacheMemory>::find(rows);
    if (memory && memory->take(rows, tokens)) return memory->view(rows, length + tokens);

    std::unique_ptr<CacheMemory> owned(memory = new CacheMemory(rows, length + tokens));
    const int64_t count = std::max<int64_t>(memory->count(), 1);
    const Tensor whole = Registry<CacheMemory>::adopt(std::move(owned), memory->data_, count, rows.dtype());
    memory->view(whole, length).copy_from(rows.detached());
    return memory->view(whole, length + tokens);
  }

  ~CacheMemory() { mapped() ? void(munmap(data_, bytes())) : std::free(data_); }

 private:
  static constexpr int64_t kSpareShare = 64;  // capacity for 1/64 more tokens
  // On the heap, the holes that outgrown buffers left behind doubled a long cache's memory.
  static constexpr int64_t kSmallestMapping = 1 << 16;

  CacheMemory(const Tensor& like, int64_t length)
      : batch_(like.size(0)), heads_(like.size(1)), width_(like.size(3)), item_bytes_(like.dtype().bytes()),
        capacity_(length + std::max<int64_t>(length / kSpareShare, 4)), taken_(length) {
    data_ = mapped() ? mmap(nullptr, bytes(), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
                     : std::calloc(count() + 1, item_bytes_);
    if (!data_ || data_ == MAP_FAILED) throw std::bad_alloc();
  }

  int64_t count() const { return batch_ * heads_ * capacity_ * width_; }
  int64_t bytes() const { return count() * item_bytes_; }
  bool mapped() const { return bytes() >= kSmallestMapping; }
  Shape sizes(int64_t length) const { return {batch_, heads_, length, width_}; }
  Shape strides() const { return {heads_ * capacity_ * width_, capacity_ * width_, width_, 1}; }

  bool take(const Tensor& rows, int64_t tokens) {
    int64_t length = rows.size(2);
    const bool whole = rows.offset() == 0 && rows.storage_bytes() == bytes() && rows.dtype().bytes() == item_bytes_ &&
                       rows.sizes() == sizes(length) && rows.strides() == strides();
    return whole && length + tokens <= capacity_ && taken_.compare_exchange_strong(length, length + tokens);
  }

  Tensor view(const Tensor& memory, int64_t length) const { return memory.view(sizes(length), strides()); }

  int64_t batch_, heads_, width_, item_bytes_, capacity_;
  std::atomic<int64_t> taken_;
  void* data_;
};

}  // namespace coquant
