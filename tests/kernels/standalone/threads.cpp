// Three plain threads in place of torch's, so that the kernels run without it, and the thread
// sanitizer, which cannot see into OpenMP, can watch them.
#include "threads.h"

#include <vector>

int64_t coquant::thread_count() { return 3; }

void coquant::run_on_threads(int64_t count, void (*body)(int64_t, int64_t, void*), void* context) {
  std::vector<std::jthread> others;
  for (int64_t i = 1; i < count; ++i) others.emplace_back(body, i, i + 1, context);
  body(0, 1, context);
}
