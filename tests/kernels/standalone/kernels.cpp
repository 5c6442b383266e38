// Runs every kernel on seeded inputs and prints the results, one named line each. With no torch
// for the emulator, another CPU's kernels are compared with this one's through these lines.
#include <cstdio>
#include <random>

#include "attention.h"
#include "embedding.h"
#include "viterbi.h"

using namespace coquant;

std::mt19937 generator;

template <class T>
std::vector<T> drawn(int64_t count, int least, int most, double unit = 1) {
  std::vector<T> values(count);
  for (T& value : values) value = T((least + int(generator() % (most - least + 1))) * unit);
  return values;
}

std::vector<float> floats(int64_t count) { return drawn<float>(count, -1024, 1024, 1. / 1024); }

template <class T>
void print(const char* name, const std::vector<T>& values) {
  std::printf("%s", name);
  for (T value : values) std::printf(" %.9g", double(value));
  std::printf("\n");
}

void linear(int64_t tokens, int64_t width, int64_t high, int64_t rank, int bits, int high_bits, bool trellis = false) {
  const int64_t outputs = 37, tiles = ceil_div(outputs, kTile);
  auto channels = floats(2 * width), x = floats(tokens * width), gate = floats(tokens * width);
  const auto gain = floats(width), scales = floats(3 * outputs), steps = floats(2 * tokens);
  const auto row_scales = drawn<float>(rank, 1, 9, 1e-4), pivots = floats(rank);
  const auto reflector = drawn<int8_t>(rank * width, -127, 127);
  auto signs = drawn<int8_t>(width, 0, 1, 2);
  for (int8_t& sign : signs) sign -= 1;
  const Site site{width, high, rank, channels.data(), channels.data() + width, nullptr,
                  reflector.data(), row_scales.data(), pivots.data(), signs.data()};
  std::vector<int8_t> codes(tokens * width);
  std::vector<float> token_scales(2 * tokens), out(tokens * outputs), rows(2 * width);
  project_quantize(site, {4, 8, 0.9f}, {{gate.data(), width, false}, gain.data(), 1e-5f, false, nullptr},
                   {x.data(), width, false}, tokens, codes.data(), token_scales.data());
  print("codes", codes), print("floats", token_scales);

  const int64_t low_rows = packed_rows(width - high, bits), high_rows = packed_rows(high, high_bits);
  const auto low = drawn<int8_t>(tiles * low_rows * kRowBytes, -127, 127);
  const auto top = drawn<int8_t>(tiles * high_rows * kRowBytes, -127, 127);
  const Weight weight{{{(const uint8_t*)low.data(), low_rows, bits, trellis},
                       {(const uint8_t*)top.data(), high_rows, high_bits, trellis}},
                      scales.data(), nullptr, outputs};
  codes = drawn<int8_t>(tokens * width, -127, 127);
  Product(codes.data(), steps.data(), tokens, width - high, high).run({weight}, {out.data(), outputs, false});
  const int64_t indices[] = {5, outputs - 1};
  embed(site, weight, indices, 2, rows.data());
  print("floats", out), print("floats", rows);
}

void cache(int64_t queries, int64_t length, int64_t width, int64_t high, int bits) {
  const auto mean = floats(width), x = floats(length * width), query = floats(3 * queries * width);
  auto basis = drawn<uint16_t>(width * width, 0x2000, 0x3400);  // fp16, from 1/128 to 1/4
  for (uint16_t& half : basis) half |= generator() & 0x8000;
  const HeadTransforms transforms{{width, high, bits <= 4}, mean.data(), (const Half*)basis.data()};
  const int64_t bytes = transforms.layout.bytes();
  std::vector<uint8_t> packed(length * bytes);
  pack_head(transforms, 0, {x.data(), width}, length, bits, 8, 0.9f, packed.data());
  print("codes", packed);

  packed = drawn<uint8_t>(length * bytes, 0, 255);
  for (int64_t row = 1; row <= length; ++row)  // steps of 1/8 and 1/128, and offsets of -1
    write(&packed[row * bytes - 8], uint64_t{0xbf803c00bf803e00});
  std::vector<float> out(3 * queries * width);
  const Heads<uint8_t> history{packed.data(), {0, 0, bytes}};
  Attention{1, 1, 3, queries, length, {query.data(), {0, queries * width, width}}, history, history,
            {nullptr, 0, length}, {}, {}, transforms, transforms, 0.2f, bits == 4 ? 0.f : 5.f, queries > 1, out.data()}.run();
  print("floats", out);
}

void search(int64_t length, int64_t kept, int64_t outputs) {
  const auto targets = floats(length * outputs), levels = floats(4 * 8);
  const auto starts = drawn<int32_t>(outputs, 0, 63);
  std::vector<int32_t> picks(kept * outputs), ends(outputs);
  Viterbi{targets.data(), starts.data(), levels.data(), length, kept, outputs, 8, picks.data(), ends.data()}.run();
  print("codes", picks), print("codes", ends);
}

int main() {
  for (int bits : {2, 3, 4, 5, 6, 8})
    for (int64_t tokens : {1, 2, 7, 20})
      linear(tokens, 576, 96, 20, 4, bits), linear(tokens, 41, 5, 3, bits, 8);
  for (int bits : {2, 3, 4, 5})
    for (int64_t tokens : {1, 2, 7})
      linear(tokens, 576, 96, 20, bits, 7 - bits, true), linear(tokens, 41, 32, 3, bits, bits, true);
  search(48, 16, 301);
  for (int bits : {4, 6}) cache(1, 700, 64, 8, bits), cache(40, 40, 13, 2, bits);
}
