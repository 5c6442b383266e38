// What bench/lib/peers/llama_cpp.py calls. It builds against llama.cpp, and with -DFORK against ik_llama.cpp.
#include <algorithm>
#include <chrono>
#include <cstdio>

#include "llama.h"

static void log_errors(ggml_log_level level, const char* text, void*) {
  if (level == GGML_LOG_LEVEL_ERROR) std::fputs(text, stderr);
}

#ifndef FORK
// `importance` ends with an entry that has no name.
extern "C" int peer_quantize(const char* from, const char* to, int type,
                             const llama_model_imatrix_data* importance, int threads) {
  llama_log_set(log_errors, nullptr);
  auto options = llama_model_quantize_default_params();
  options.ftype = llama_ftype(type), options.nthread = threads;
  if (importance->name) options.imatrix = importance;
  return llama_model_quantize(from, to, &options);
}

extern "C" int peer_vocabulary(llama_model* model) { return llama_vocab_n_tokens(llama_model_get_vocab(model)); }

// Fills `logits` [count, vocabulary] for one sequence. Returns 0, or an error.
extern "C" int peer_logits(llama_model* model, const int64_t* ids, int count, int cache_type, int threads,
                           float* logits) {
  auto options = llama_context_default_params();
  options.type_k = options.type_v = ggml_type(cache_type);
  options.n_ctx = options.n_batch = count;
  options.n_threads = options.n_threads_batch = threads;
  llama_context* context = llama_init_from_model(model, options);
  if (!context) return -1;
  llama_batch tokens = llama_batch_init(count, 0, 1);
  tokens.n_tokens = count;
  for (int i = 0; i < count; ++i) {
    tokens.token[i] = ids[i], tokens.pos[i] = i;
    tokens.n_seq_id[i] = 1, tokens.seq_id[i][0] = 0, tokens.logits[i] = true;
  }
  const int error = llama_decode(context, tokens);
  if (!error) std::copy_n(llama_get_logits(context), int64_t(count) * peer_vocabulary(model), logits);
  llama_batch_free(tokens);
  llama_free(context);
  return error;
}
#endif

extern "C" void peer_free(llama_model* model) {
#ifdef FORK
  llama_free_model(model);
#else
  llama_model_free(model);
#endif
}

extern "C" llama_model* peer_load(const char* path, [[maybe_unused]] bool repack) {
  llama_log_set(log_errors, nullptr);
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
