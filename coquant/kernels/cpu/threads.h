// Shares work among torch's threads.
#pragma once

#include <ATen/Parallel.h>

#include <algorithm>
#include <atomic>
#include <exception>
#include <memory>
#include <thread>
#include <utility>

namespace coquant {

// Spins at first, since a wait is mostly shorter than a system call. After that the thread that is
// waited for may need this core.
class Patience {
 public:
  void wait() {
    if (++spins_ > kSpins) return std::this_thread::yield();
#if defined(__x86_64__)
    __builtin_ia32_pause();
#endif
  }

 private:
  static constexpr int kSpins = 4000;
  int spins_ = 0;
};

// One parallel region, in which the calling thread leads and the others wait for its jobs. A job
// costs a few cache lines, and the leader never waits for a member that has taken no part of it.
class Team {
 public:
  static inline thread_local Team* led = nullptr;  // by this thread, between jobs

  // Runs `work` on this thread. The other members call `idle(member, size)` while they have no job;
  // it returns whether it found something to do.
  template <class Work, class Idle>
  static void lead(const Work& work, const Idle& idle) {
    Team team(at::in_parallel_region() ? 1 : at::get_num_threads());
    at::parallel_for(0, team.size_, 1, [&](int64_t member, int64_t) {
      if (member > 0) return team.serve(member, idle);
      struct Dismissal {
        ~Dismissal() { std::exchange(led, nullptr)->dismissed_ = true; }
      } dismissal;
      led = &team;
      work();
    });
  }

  // Each member starts on its own stretch of the pieces, and then helps with the others'.
  template <class Body>
  void share(int64_t pieces, const Body& body) {
    body_ = &body;
    call_ = [](const void* body, int64_t begin, int64_t end) { (*static_cast<const Body*>(body))(begin, end); };
    unfinished_.store(pieces, std::memory_order_relaxed);
    for (int64_t member = size_; member-- > 0;)
      stretches_[member].left.store(Span(pieces * member / size_, pieces * (member + 1) / size_),
                                    std::memory_order_release);
    led = nullptr;
    help(0);
    for (Patience patience; unfinished_.load(std::memory_order_acquire);) patience.wait();
    led = this;
    if (failed_) std::rethrow_exception(failure_);
  }

 private:
  struct alignas(8) Span {
    Span(int64_t begin = 0, int64_t end = 0) : begin(begin), end(end) {}
    uint32_t begin, end;
  };
  struct alignas(128) Stretch {
    std::atomic<Span> left;
  };

  explicit Team(int64_t size) : size_(size), stretches_(new Stretch[size]) {}

  template <class Idle>
  void serve(int64_t member, Idle idle) {
    for (Patience patience; !dismissed_.load(std::memory_order_relaxed);) {
      const Span own = stretches_[member].left.load(std::memory_order_relaxed);
      if (own.begin < own.end) help(member), patience = {};
      else if (!idle(member, size_)) patience.wait();
    }
  }

  // The owner of a stretch takes from its front, and the others from its back.
  void help(int64_t member) {
    int64_t finished = 0;
    for (int64_t turn = 0; turn < size_; ++turn) {
      std::atomic<Span>& left = stretches_[(member + turn) % size_].left;
      for (Span span = left.load(); span.begin < span.end;) {
        const int64_t count = std::max<int64_t>((span.end - span.begin) / 3, 1);
        const int64_t first = turn ? span.end - count : span.begin;
        if (!left.compare_exchange_weak(span, turn ? Span(span.begin, first) : Span(first + count, span.end)))
          continue;
        run(first, first + count);
        finished += count;
        span = left.load();
      }
    }
    if (finished) unfinished_.fetch_sub(finished, std::memory_order_release);
  }

  void run(int64_t begin, int64_t end) {
    try {
      call_(body_, begin, end);
    } catch (...) {
      if (!failed_.exchange(true)) failure_ = std::current_exception();
    }
  }

  const int64_t size_;
  const std::unique_ptr<Stretch[]> stretches_;
  std::atomic<bool> dismissed_ = false, failed_ = false;
  std::exception_ptr failure_;
  alignas(128) std::atomic<int64_t> unfinished_;
  const void* body_;
  void (*call_)(const void*, int64_t, int64_t);
};

// Calls body(begin, end) on parts of [0, count), each a multiple of `least` items but the last.
template <class Body>
void share_out(int64_t count, int64_t least, const Body& body) {
  const bool alone = count <= least || at::get_num_threads() == 1 || (!Team::led && at::in_parallel_region());
  if (alone) return count ? body(int64_t{0}, count) : void();
  const auto share = [&] {
    Team::led->share((count + least - 1) / least,
                     [&](int64_t begin, int64_t end) { body(begin * least, std::min(end * least, count)); });
  };
  if (Team::led) share();
  else Team::lead(share, [](int64_t, int64_t) { return false; });
}

}  // namespace coquant
