// What bench/llama_cpp_peer.py calls. It builds against llama.cpp, and with -DFORK against ik_llama.cpp.
#include <algorithm>
#include <chrono>

#include "llama.h"

extern "C" int peer_quantize(const char* from, const char* to) {
  auto options = llama_model_quantize_default_params();
  options.ftype = LLAMA_FTYPE_MOSTLY_Q4_0;
  return llama_model_quantize(from, to, &options);
}

extern "C" llama_model* peer_load(const char* path, [[maybe_unused]] bool repack) {
  llama_backend_init();
  auto options = llama_model_default_params();
#ifdef FORK
  options.repack_tensors = repack, options.use_mmap = false;
#endif
  return llama_model_load_from_file(path, options);
}

// Fills `seconds` with the time of the start, and of each of `steps` new tokens. Returns 0, or an error.
extern "C" int peer_run(llama_model* model, int batch, int prompt, int steps, int threads, double* seconds) {
  auto options = llama_context_default_params();
  options.n_ctx = batch * (prompt + steps + 256), options.n_seq_max = batch;
  options.n_batch = std::max(512, batch * prompt);
  options.n_threads = options.n_threads_batch = threads;
#ifdef FORK
  options.flash_attn = batch == 1;  // with several sequences it fails an assertion
#endif
  llama_context* context = llama_init_from_model(model, options);
  if (!context) return -1;
  llama_batch tokens = llama_batch_init(batch * prompt, 0, 1);
  const auto now = [] { return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count(); };
  int error = 0;
  *seconds++ = now();
  for (int step = 0, done = 0; step < steps && !error; ++step) {
    const int length = step ? 1 : prompt;
    tokens.n_tokens = batch * length;
    for (int i = 0; i < tokens.n_tokens; ++i) {
      tokens.token[i] = (7 * i + done) % 1000, tokens.pos[i] = done + i % length;
      tokens.n_seq_id[i] = 1, tokens.seq_id[i][0] = i / length, tokens.logits[i] = i % length == length - 1;
    }
    error = llama_decode(context, tokens);
    llama_synchronize(context);
    done += length, *seconds++ = now();
  }
  llama_batch_free(tokens);
  llama_free(context);
  return error;
}
