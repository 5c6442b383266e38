// One thread, so that the kernels build without torch's libraries.
#pragma once

#include <cstdint>

namespace at {
inline int get_num_threads() { return 1; }
inline bool in_parallel_region() { return false; }
template <class Body>
void parallel_for(int64_t begin, int64_t end, int64_t, const Body& body) {
  body(begin, end);
}
}  // namespace at
