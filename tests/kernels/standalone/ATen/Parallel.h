// Three plain threads, so that the kernels build without torch's libraries, and the thread
// sanitizer, which cannot see into OpenMP, can watch them.
#pragma once

#include <cstdint>
#include <thread>
#include <vector>

namespace at {
inline thread_local bool inside = false;
inline int get_num_threads() { return 3; }
inline bool in_parallel_region() { return inside; }

template <class Body>
void parallel_for(int64_t begin, int64_t end, int64_t, const Body& body) {
  const auto run = [&](int64_t i) { inside = true, body(i, i + 1), inside = false; };
  std::vector<std::jthread> others;
  for (int64_t i = begin + 1; i < end; ++i) others.emplace_back(run, i);
  run(begin);
}
}  // namespace at
