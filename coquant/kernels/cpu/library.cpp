// The whole CPU library, as one translation unit so that torch's headers are parsed once.
#include <ATen/core/dispatch/Dispatcher.h>

#include "cache_operators.cpp"
#include "linear_operators.cpp"
#include "tape/binding.cpp"

// Python has already declared the operators; a C++ program that loads this library has not.
TORCH_LIBRARY_FRAGMENT(coquant, library) {
  if (c10::Dispatcher::singleton().findSchema({"coquant::linear", ""})) return;
  for (const char* schema : {
#include "../schemas.def"
       })
    library.def(schema);
}
