// Shares work among torch's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <exception>
#include <memory>
#include <thread>
#include <utility>

namespace coquant {

// The library takes these from torch. `body(begin, end, context)` is called on parts of [0, count),
// at once if there are threads to spare, and on this thread for the part that starts at zero.
int64_t thread_count();
void run_on_threads(int64_t count, void (*body)(int64_t, int64_t, void*), void* context);

// Spins at first, since a wait is mostly shorter than a system call. After that the thread that is
// waited for may need this core.
class Backoff {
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
class ThreadPool {
 public:
  static inline thread_local ThreadPool* led = nullptr;  // by this thread, between jobs
  static inline thread_local bool inside = false;  // this thread belongs to a pool

  // Runs `work` on this thread. The other members call `idle(member, size)` while they have no job;
  // it returns whether it found something to do.
  template <class Work, class Idle>
  static void lead(const Work& work, const Idle& idle) {
    ThreadPool pool(inside ? 1 : thread_count());
    std::exception_ptr failure;  // none may pass through torch's C interface
    auto join = [&](int64_t member) {
      const bool was_inside = std::exchange(inside, true);
      if (member > 0) pool.serve(member, idle);
      else failure = pool.direct(work);
      inside = was_inside;
    };
    const auto start = [](int64_t member, int64_t, void* own) { (*static_cast<decltype(join)*>(own))(member); };
    run_on_threads(pool.size_, start, &join);
    if (failure) std::rethrow_exception(failure);
  }

  int64_t size() const { return size_; }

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
    for (Backoff backoff; unfinished_.load(std::memory_order_acquire);) backoff.wait();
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

  explicit ThreadPool(int64_t size) : size_(size), stretches_(new Stretch[size]) {}

  template <class Work>
  std::exception_ptr direct(const Work& work) {
    std::exception_ptr failure;
    led = this;
    try {
      work();
    } catch (...) {
      failure = std::current_exception();
    }
    led = nullptr, dismissed_ = true;
    return failure;
  }

  template <class Idle>
  void serve(int64_t member, Idle idle) {
    for (Backoff backoff; !dismissed_.load(std::memory_order_relaxed);) {
      const Span own = stretches_[member].left.load(std::memory_order_relaxed);
      if (own.begin < own.end) help(member), backoff = {};
      else if (!idle(member, size_)) backoff.wait();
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
  const bool alone =
      count <= least || (ThreadPool::led ? ThreadPool::led->size() == 1 : ThreadPool::inside || thread_count() == 1);
  if (alone) return count ? body(int64_t{0}, count) : void();
  const auto share = [&] {
    ThreadPool::led->share((count + least - 1) / least,
                           [&](int64_t begin, int64_t end) { body(begin * least, std::min(end * least, count)); });
  };
  if (ThreadPool::led) share();
  else ThreadPool::lead(share, [](int64_t, int64_t) { return false; });
}

}  // namespace coquant
