// A layer's packed keys or values, [batch, heads, length, bytes], in memory with room to grow.
// A tensor that was handed out never changes: the memory knows how many of its rows are taken, and
// only a history that ends there may take more. A fork or a cropped history moves instead.
#pragma once

#include <sys/mman.h>

#include <atomic>
#include <cstdlib>
#include <cstring>

#include "stable/registry.h"

namespace coquant {

class Room {
 public:
  // The same rows, followed by `tokens` that the caller must fill.
  static Tensor lengthen(const Tensor& history, int64_t tokens) {
    COQUANT_CHECK(history.is_cpu() && history.dim() == 4 && history.dtype() == kByte,
                "a history must be uint8 [batch, heads, length, bytes] on the CPU");
    const int64_t length = history.size(2);
    Room* room = Registry<Room>::find(history);
    if (room && room->take(history, tokens)) return room->view(history, length + tokens);

    std::unique_ptr<Room> owned(room = new Room(history.size(0), history.size(1), length + tokens, history.size(3)));
    const Tensor memory = Registry<Room>::adopt(std::move(owned), room->data_, std::max<int64_t>(room->size(), 1), kByte);
    room->view(memory, length).copy_from(history);
    return room->view(memory, length + tokens);
  }

  ~Room() { mapped() ? void(munmap(data_, size())) : std::free(data_); }

 private:
  static constexpr int64_t kSpareShare = 64;  // room for 1/64 more tokens
  // On the heap, the holes that outgrown histories left behind doubled a long cache's memory.
  static constexpr int64_t kSmallestMapping = 1 << 16;

  Room(int64_t batch, int64_t heads, int64_t length, int64_t bytes)
      : batch_(batch), heads_(heads), bytes_(bytes),
        capacity_(length + std::max<int64_t>(length / kSpareShare, 4)), taken_(length) {
    data_ = mapped() ? mmap(nullptr, size(), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
                     : std::calloc(size() + 1, 1);
    if (!data_ || data_ == MAP_FAILED) throw std::bad_alloc();
  }

  int64_t size() const { return batch_ * heads_ * capacity_ * bytes_; }
  bool mapped() const { return size() >= kSmallestMapping; }
  Shape sizes(int64_t length) const { return {batch_, heads_, length, bytes_}; }
  Shape strides() const { return {heads_ * capacity_ * bytes_, capacity_ * bytes_, bytes_, 1}; }

  bool take(const Tensor& history, int64_t tokens) {
    int64_t length = history.size(2);
    const bool whole = history.offset() == 0 && history.storage_bytes() == size() &&
                       history.sizes() == sizes(length) && history.strides() == strides();
    return whole && length + tokens <= capacity_ && taken_.compare_exchange_strong(length, length + tokens);
  }

  Tensor view(const Tensor& memory, int64_t length) const { return memory.view(sizes(length), strides()); }

  int64_t batch_, heads_, bytes_, capacity_;
  std::atomic<int64_t> taken_;
  void* data_;
};

// Fills the end of a history from contiguous rows [batch, heads, tokens, bytes].
inline void write_last_rows(const Tensor& history, const uint8_t* rows, int64_t tokens) {
  const Sizes sizes = history.sizes(), strides = history.strides();
  const int64_t heads = sizes[1], bytes = sizes[3];
  if (!history.numel()) return;
  uint8_t* first = static_cast<uint8_t*>(history.mutable_data()) + (sizes[2] - tokens) * strides[2];
  for (int64_t i = 0; i < sizes[0] * heads; ++i)
    for (int64_t token = 0; token < tokens; ++token, rows += bytes)
      std::memcpy(first + i / heads * strides[0] + i % heads * strides[1] + token * strides[2], rows, bytes);
}

}  // namespace coquant
