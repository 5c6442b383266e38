// Errors. Python sees a std::runtime_error as RuntimeError, and a std::out_of_range as IndexError.
#pragma once

#include <sstream>
#include <stdexcept>

namespace coquant {

template <class Error = std::runtime_error, class... Parts>
[[noreturn, gnu::cold, gnu::noinline]] void fail(const Parts&... parts) {
  std::ostringstream message;
  ((message << "coquant: ") << ... << parts);
  throw Error(message.str());
}

// A macro, so that the message costs nothing unless it is needed.
#define COQUANT_CHECK(condition, ...) ((condition) ? void() : ::coquant::fail(__VA_ARGS__))

}  // namespace coquant
