// Working memory for one kernel call: aligned to cache lines, and not cleared.
#pragma once

#include <cstdint>
#include <memory>

namespace coquant {

template <class T>
class Scratch {
 public:
  // Aligned by hand: the allocator's own aligned path costs more than a small kernel.
  explicit Scratch(int64_t count) : memory_(new char[count * sizeof(T) + 63]) {}
  T* get() const {
    return reinterpret_cast<T*>((reinterpret_cast<uintptr_t>(memory_.get()) + 63) / 64 * 64);
  }

 private:
  std::unique_ptr<char[]> memory_;
};

}  // namespace coquant
