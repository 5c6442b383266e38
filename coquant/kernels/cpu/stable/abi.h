// The functions of torch's stable C interface that we call, looked up in the torch that is already
// loaded. So a build needs neither torch's headers nor its libraries, and serves every release.
#pragma once

#include <dlfcn.h>

#include <cstdint>
#include <stdexcept>
#include <string>
#include <type_traits>

struct AtenRecordFunctionOpaque;
struct AtenTensorOpaque;
struct C10IValueOpaque;
struct IValueMapOpaque;
struct StableListOpaque;
struct StringOpaque;
class TorchLibraryOpaque;

namespace coquant::stable {

using Status = int32_t;
using Value = uint64_t;  // an argument or a result; it owns what it points to
using Handle = AtenTensorOpaque*;
using List = StableListOpaque*;
using Library = TorchLibraryOpaque*;
using Longs = const int64_t*;

constexpr uint64_t kVersion = 2ull << 56 | 13ull << 48;  // the oldest torch that has all of these

inline std::string failure;  // why the library cannot be used, if it cannot

inline void* find(const std::string& name) {
#if defined(__APPLE__)
  static void* const torch = dlopen("@rpath/libtorch_cpu.dylib", RTLD_LAZY | RTLD_NOLOAD);
#else
  static void* const torch = dlopen("libtorch_cpu.so", RTLD_LAZY | RTLD_NOLOAD);
#endif
  void* const function = dlsym(torch ? torch : RTLD_DEFAULT, name.c_str());
  if (!function) failure = "they need torch 2.13 or newer, and found no " + name;
  return function;
}

// For the functions that give a dtype's, a device's or a layout's number.
inline int32_t constant(const std::string& name) {
  const auto function = reinterpret_cast<int32_t (*)()>(find(name));
  return function ? function() : -1;
}

#define COQUANT_IMPORT(name, ...) inline const auto name = reinterpret_cast<std::add_pointer_t<__VA_ARGS__>>(find(#name))

COQUANT_IMPORT(torch_exception_get_what_without_backtrace, const char*());

COQUANT_IMPORT(torch_get_num_threads, Status(uint32_t*));
COQUANT_IMPORT(torch_parallel_for, Status(int64_t, int64_t, int64_t, void (*)(int64_t, int64_t, void*), void*));

COQUANT_IMPORT(aoti_torch_dtype_element_size, size_t(int32_t));
COQUANT_IMPORT(aoti_torch_is_defined, Status(Handle, bool*));
COQUANT_IMPORT(aoti_torch_is_contiguous, Status(Handle, bool*));
COQUANT_IMPORT(aoti_torch_get_dim, Status(Handle, int64_t*));
COQUANT_IMPORT(aoti_torch_get_numel, Status(Handle, int64_t*));
COQUANT_IMPORT(aoti_torch_get_sizes, Status(Handle, int64_t**));
COQUANT_IMPORT(aoti_torch_get_strides, Status(Handle, int64_t**));
COQUANT_IMPORT(aoti_torch_get_storage_offset, Status(Handle, int64_t*));
COQUANT_IMPORT(aoti_torch_get_storage_size, Status(Handle, int64_t*));
COQUANT_IMPORT(aoti_torch_get_dtype, Status(Handle, int32_t*));
COQUANT_IMPORT(aoti_torch_get_device_type, Status(Handle, int32_t*));
COQUANT_IMPORT(torch_get_const_data_ptr, Status(Handle, const void**));
COQUANT_IMPORT(torch_get_mutable_data_ptr, Status(Handle, void**));

COQUANT_IMPORT(aoti_torch_new_tensor_handle, Status(Handle, Handle*));
COQUANT_IMPORT(aoti_torch_delete_tensor_object, Status(Handle));
COQUANT_IMPORT(aoti_torch_empty_strided, Status(int64_t, Longs, Longs, int32_t, int32_t, int32_t, Handle*));
COQUANT_IMPORT(aoti_torch__reinterpret_tensor, Status(Handle, int64_t, Longs, Longs, int64_t, Handle*));
COQUANT_IMPORT(torch_from_blob, Status(void*, int64_t, Longs, Longs, int64_t, int32_t, int32_t, int32_t, Handle*,
                                       int32_t, const uint8_t*, int64_t, void (*)(void*, void*), void*));
COQUANT_IMPORT(aoti_torch_copy_, Status(Handle, Handle, int32_t));
COQUANT_IMPORT(aoti_torch_cpu_add_Tensor, Status(Handle, Handle, double, Handle*));
COQUANT_IMPORT(aoti_torch_cpu_pow_Tensor_Scalar, Status(Handle, double, Handle*));

COQUANT_IMPORT(torch_new_stable_ivalue, Status(Value**));
COQUANT_IMPORT(torch_delete_stable_ivalue, Status(Value*));
COQUANT_IMPORT(torch_new_list_reserve_size, Status(size_t, List*));
COQUANT_IMPORT(torch_list_size, Status(List, size_t*));
COQUANT_IMPORT(torch_list_get_item, Status(List, size_t, Value*));
COQUANT_IMPORT(torch_list_push_back, Status(List, Value));
COQUANT_IMPORT(torch_delete_list, Status(List));
COQUANT_IMPORT(torch_new_string_handle, Status(const char*, size_t, StringOpaque**));
COQUANT_IMPORT(torch_string_c_str, Status(StringOpaque*, const char**));
COQUANT_IMPORT(torch_delete_string, Status(StringOpaque*));

COQUANT_IMPORT(aoti_torch_library_init_fragment, Status(const char*, const char*, uint32_t, Library*));
COQUANT_IMPORT(aoti_torch_library_init_impl, Status(const char*, const char*, const char*, uint32_t, Library*));
COQUANT_IMPORT(aoti_torch_library_def, Status(Library, const char*));
COQUANT_IMPORT(torch_library_impl, Status(Library, const char*, void (*)(Value*, uint64_t, uint64_t), uint64_t));
COQUANT_IMPORT(aoti_torch_call_dispatcher, Status(const char*, const char*, Value*));

COQUANT_IMPORT(aoti_record_function_start,
               Status(const char*, IValueMapOpaque*, C10IValueOpaque* const*, uint64_t, AtenRecordFunctionOpaque**));
COQUANT_IMPORT(aoti_record_function_end, Status(AtenRecordFunctionOpaque*));

[[noreturn, gnu::cold]] inline void throw_last_error() {
  throw std::runtime_error(torch_exception_get_what_without_backtrace());
}

inline void succeed(Status status) {
  if (status) throw_last_error();
}

// What `function` leaves in its last argument.
template <class Result, class Function, class... Arguments>
Result ask(Function function, Arguments... arguments) {
  Result result;
  succeed(function(arguments..., &result));
  return result;
}

}  // namespace coquant::stable
