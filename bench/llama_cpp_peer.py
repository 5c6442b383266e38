"""llama.cpp's Q4_0 as a peer, on a Llama-architecture model. Only its speed is used, so the file
has no tokenizer, and the rotary layout is left as transformers has it."""

import ctypes
import time
from pathlib import Path
from typing import Any

import gguf
import llama_cpp as lib
import torch


def write_q4_0(model: Any, path: Path) -> None:
    """Through llama.cpp's own quantizer, which also picks the head's format."""
    config, half = model.config, path.with_suffix(".f16")
    writer = gguf.GGUFWriter(half, "llama")
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_vocab_size(config.vocab_size)
    writer.add_tokenizer_model("none")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    for name, tensor in model.named_parameters():
        data = tensor.detach().to(torch.float16 if tensor.dim() == 2 else torch.float32).numpy()
        writer.add_tensor(names.get_name(name, try_suffixes=(".weight",)), data)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    options = lib.llama_model_quantize_default_params()
    options.ftype = lib.LLAMA_FTYPE_MOSTLY_Q4_0
    if lib.llama_model_quantize(bytes(half), bytes(path), ctypes.byref(options)):
        raise RuntimeError("llama.cpp could not quantize the model")
    half.unlink()


class LlamaCpp:
    """With weight repacking and flash attention, as llama.cpp chooses by default."""

    def __init__(self, path: Path) -> None:
        lib.llama_backend_init()
        self.model = lib.llama_model_load_from_file(bytes(path), lib.llama_model_default_params())
        self.vocabulary = lib.llama_vocab_n_tokens(lib.llama_model_get_vocab(self.model))
        self.bytes = path.stat().st_size

    def run(self, batch: int, history: int, prompt: int, new: int, _patience: float) -> list[float]:
        """The times at which it starts, and at which each new token is ready."""
        prompt += history
        options = lib.llama_context_default_params()
        options.n_ctx, options.n_seq_max = batch * (prompt + new + 256), batch
        options.n_batch = max(512, batch * prompt)
        options.n_threads = options.n_threads_batch = torch.get_num_threads()
        context = lib.llama_init_from_model(self.model, options)
        tokens, times, done = lib.llama_batch_init(batch * prompt, 0, 1), [time.perf_counter()], 0
        for length in [prompt] + [1] * (new - 1):
            tokens.n_tokens = batch * length
            for i in range(tokens.n_tokens):
                sequence, offset = divmod(i, length)
                tokens.token[i], tokens.pos[i] = (7 * i + done) % self.vocabulary, done + offset
                tokens.n_seq_id[i], tokens.seq_id[i][0], tokens.logits[i] = (
                    1,
                    sequence,
                    offset == length - 1,
                )
            if lib.llama_decode(context, tokens):
                raise RuntimeError("llama.cpp could not decode")
            lib.llama_synchronize(context)
            done += length
            times.append(time.perf_counter())
        lib.llama_batch_free(tokens)
        lib.llama_free(context)
        return times
