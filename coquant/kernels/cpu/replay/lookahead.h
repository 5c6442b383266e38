// Decoding waits for memory, except in the small steps between products, which one thread runs.
// Meanwhile the other threads fetch their share of the weights that come next.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <utility>
#include <vector>

namespace coquant {

class Lookahead {
 public:
  // The step about to be recorded reads these bytes.
  void add(const void* data, int64_t bytes) { streams_.push_back({static_cast<const char*>(data), bytes}); }
  int64_t size() const { return streams_.size(); }

  // The streams before `index` are being read, or have been.
  void reach(int64_t index) {
    if (reached_.load(std::memory_order_relaxed) != index) reached_.store(index, std::memory_order_relaxed);
  }

  // One thread's progress.
  class Reader {
   public:
    explicit Reader(const Lookahead& plan) : plan_(plan) {}

    // Fetches a few lines; false if it is as far ahead as its cache allows.
    bool operator()(int64_t member, int64_t members) {
      const int64_t reached = plan_.reached_.load(std::memory_order_relaxed);
      const bool is_next_token = reached < std::exchange(last_reached_, reached);
      if (stream_ < reached || is_next_token) stream_ = reached, offset_ = 0;
      if (stream_ >= plan_.size()) return false;
      int64_t ahead = offset_;
      for (int64_t i = reached; i < stream_; ++i) ahead += plan_.streams_[i].part(member, members).bytes;
      if (ahead >= kMostAhead) return false;
      const auto [data, bytes] = plan_.streams_[stream_].part(member, members);
      for (const int64_t stop = std::min(offset_ + kAtOnce, bytes); offset_ < stop; offset_ += 64)
        (void)*static_cast<const volatile char*>(data + offset_);
      if (offset_ >= bytes) ++stream_, offset_ = 0;
      return true;
    }

   private:
    static constexpr int64_t kMostAhead = 1 << 20, kAtOnce = 1 << 11;
    const Lookahead& plan_;
    int64_t stream_ = 0, offset_ = 0, last_reached_ = 0;
  };

 private:
  struct Stream {
    const char* data;
    int64_t bytes;

    // A member fetches the stretch of a weight that it will multiply. A small tensor is mostly for
    // the leader, which gets it sooner from another core's cache than from memory.
    Stream part(int64_t member, int64_t members) const {
      constexpr int64_t kSmall = 1 << 16;
      if (bytes <= kSmall) return {data, member == 1 ? bytes : 0};
      return {data + bytes / members * member, bytes / members};
    }
  };
  std::vector<Stream> streams_;
  alignas(128) std::atomic<int64_t> reached_ = 0;
};

}  // namespace coquant
