"""Q4_0 in llama.cpp and in its fork ik_llama.cpp, on a Llama-architecture model. Only its speed is
used, so the file has no tokenizer, and the rotary layout is left as transformers has it."""

import ctypes
import subprocess
from pathlib import Path
from typing import Any

import gguf
import torch


def build(prefix: Path, output: Path, fork: bool) -> ctypes.CDLL:
    """Our few calls, against the llama.cpp that is installed under `prefix`."""
    found = next(prefix.glob("lib*/libllama.so"), None)
    if found is None:
        raise FileNotFoundError(
            f"{prefix} holds no lib/libllama.so; docs/results.md says how to get one."
        )
    flags = ["-O2", "-shared", "-fPIC", *(["-DFORK"] if fork else []), "-I", prefix / "include"]
    linking = [found, f"-Wl,--disable-new-dtags,-rpath,{found.parent}"]
    source = Path(__file__).with_suffix(".cpp")
    subprocess.run(["g++", *flags, source, *linking, "-o", output], check=True)
    return ctypes.CDLL(str(output))


def write_q4_0(library: ctypes.CDLL, model: Any, path: Path) -> None:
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
    writer.add_tokenizer_model("no_vocab")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    for name, tensor in model.named_parameters():
        data = tensor.detach().to(torch.float16 if tensor.dim() == 2 else torch.float32).numpy()
        writer.add_tensor(names.get_name(name, try_suffixes=(".weight",)), data)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    if library.peer_quantize(bytes(half), bytes(path)):
        raise RuntimeError("llama.cpp could not quantize the model")
    half.unlink()


class LlamaCpp:
    """With flash attention. llama.cpp repacks its weights by default; the fork does if asked."""

    def __init__(self, library: ctypes.CDLL, path: Path, repack: bool) -> None:
        self.library, self.bytes = library, path.stat().st_size
        library.peer_load.restype = ctypes.c_void_p
        self.model = ctypes.c_void_p(library.peer_load(bytes(path), repack))
        if not self.model:
            raise RuntimeError(f"llama.cpp could not load {path}")

    def run(self, batch: int, history: int, prompt: int, new: int, _patience: float) -> list[float]:
        """The times at which it starts, and at which each new token is ready."""
        times, threads = (ctypes.c_double * (new + 1))(), torch.get_num_threads()
        if self.library.peer_run(self.model, batch, history + prompt, new, threads, times):
            raise RuntimeError("llama.cpp could not decode")
        return list(times)
