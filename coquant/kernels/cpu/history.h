// A layer's packed keys or values, [batch, heads, length, bytes], in memory with room to grow.
// A tensor that was handed out never changes: the memory knows how many of its rows are taken, and
// only a history that ends there may take more. A fork or a cropped history moves instead.
#pragma once

#include <sys/mman.h>

#include <atomic>
#include <cstring>

#include "tape/pool.h"

namespace coquant {

class Room {
 public:
  // The same rows, followed by `tokens` that the caller must fill.
  static at::Tensor lengthen(const at::Tensor& history, int64_t tokens) {
    TORCH_CHECK(history.is_cpu() && history.dim() == 4 && history.scalar_type() == at::kByte,
                "coquant: a history must be uint8 [batch, heads, length, bytes] on the CPU");
    const int64_t length = history.size(2);
    Room* room = history.storage().data_ptr().cast_context<Room>(release);
    if (room && room->take(history, tokens)) return room->view(history.storage(), length + tokens);

    room = new Room(history.size(0), history.size(1), length + tokens, history.size(3));
    c10::DataPtr memory(room->data_, room, release, at::kCPU);
    const c10::Storage storage(c10::Storage::use_byte_size_t(), room->size(), std::move(memory));
    room->view(storage, length).copy_(history);
    return room->view(storage, length + tokens);
  }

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
  ~Room() { mapped() ? void(munmap(data_, size())) : std::free(data_); }
  static void release(void* room) { delete static_cast<Room*>(room); }

  int64_t size() const { return batch_ * heads_ * capacity_ * bytes_; }
  bool mapped() const { return size() >= kSmallestMapping; }
  std::array<int64_t, 4> sizes(int64_t length) const { return {batch_, heads_, length, bytes_}; }
  std::array<int64_t, 4> strides() const { return {heads_ * capacity_ * bytes_, capacity_ * bytes_, bytes_, 1}; }

  bool take(const at::Tensor& history, int64_t tokens) {
    int64_t length = history.size(2);
    const bool whole = history.storage_offset() == 0 && history.sizes() == at::IntArrayRef(sizes(length)) &&
                       history.strides() == at::IntArrayRef(strides());
    return whole && length + tokens <= capacity_ && taken_.compare_exchange_strong(length, length + tokens);
  }

  at::Tensor view(c10::Storage storage, int64_t length) const {
    return tensor_on(std::move(storage), at::kByte, sizes(length), strides());
  }

  int64_t batch_, heads_, bytes_, capacity_;
  std::atomic<int64_t> taken_;
  void* data_;
};

}  // namespace coquant
