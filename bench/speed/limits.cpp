// Prints the machine's memory bandwidth in GB/s, and its peak byte-product rate in GOP/s.
#include <omp.h>
#include <sys/mman.h>

#include <cstdio>

#include "../coquant/kernels/cpu/simd.h"

using namespace coquant;

template <class Body>
double best_seconds(Body body) {
  double best = 1e9;
  for (int round = 0; round < 7; ++round) {
    const double start = omp_get_wtime();
#pragma omp parallel
    body();
    best = std::min(best, omp_get_wtime() - start);
  }
  return best;
}

int main() {
  const int64_t bytes = 1 << 30, steps = 1 << 24, threads = omp_get_max_threads();
  char* memory = (char*)mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  madvise(memory, bytes, MADV_HUGEPAGE);
  std::memset(memory, 1, bytes);
  const double reading = best_seconds([&] {
    const int64_t stream = bytes / threads / 4;
    const char* own = memory + omp_get_thread_num() * 4 * stream;
    Ints sum{};
    for (int64_t i = 0; i + 64 <= stream; i += 64)
      for (int s = 0; s < 4; ++s) sum += read<Ints>(own + s * stream + i);
    asm volatile("" : : "x"(sum));
  });
  const double multiplying = best_seconds([&] {
    Sums sums[12] = {};
    Ints a = read<Ints>(memory);
    for (int64_t i = 0; i < steps; ++i)
      COQUANT_UNROLL for (int j = 0; j < 12; ++j) {
        asm volatile("" : "+x"(a));
        sums[j] = dot(sums[j], a, a);
      }
    COQUANT_UNROLL for (int j = 0; j < 12; ++j) asm volatile("" : : "x"(sums[j]));
  });
  std::printf("%f %f\n", bytes / reading / 1e9, 2.0 * sizeof(Ints) * 12 * steps * threads / multiplying / 1e9);
}
