// Shares work among torch's threads.
#pragma once

#include <ATen/Parallel.h>

#include <algorithm>
#include <atomic>

namespace coquant {

// Calls body(begin, end) on pieces of [0, count), each of `least` items or more but the last.
// Threads take ever smaller pieces as they come free, so that one that starts late or shares its
// core does not hold up the rest.
template <class Body>
void share_out(int64_t count, int64_t least, const Body& body) {
  const int64_t threads = count <= least || at::in_parallel_region() ? 1 : at::get_num_threads();
  if (threads == 1) return count ? body(int64_t{0}, count) : void();
  alignas(64) std::atomic<int64_t> next = 0;
  at::parallel_for(0, std::min(threads, (count + least - 1) / least), 1, [&](int64_t, int64_t) {
    for (int64_t begin = next.load(); begin < count;) {
      const int64_t size = std::max<int64_t>((count - begin) / (2 * threads * least), 1) * least;
      const int64_t end = std::min(begin + size, count);
      if (next.compare_exchange_weak(begin, end)) body(begin, end), begin = next.load();
    }
  });
}

}  // namespace coquant
