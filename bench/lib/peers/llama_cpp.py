"""A GPT-2 or a Llama in llama.cpp, or in its fork ik_llama.cpp. It is given token ids, so its file
has no tokenizer."""

import ctypes
import subprocess
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gguf
import torch
from torch import Tensor

TYPES = {
    kind.name.removeprefix("MOSTLY_").removeprefix("ALL_"): kind.value
    for kind in gguf.LlamaFileType
}
_ARCHITECTURES = {"gpt2": gguf.MODEL_ARCH.GPT2, "llama": gguf.MODEL_ARCH.LLAMA}


class _Importance(ctypes.Structure):
    _fields_ = [("name", ctypes.c_char_p), ("data", ctypes.c_void_p), ("size", ctypes.c_size_t)]


def build(prefix: Path, output: Path, fork: bool) -> ctypes.CDLL:
    """Our few calls, against the llama.cpp that is installed under `prefix`."""
    found = next(prefix.glob("lib*/libllama.so"), None)
    if found is None:
        raise FileNotFoundError(
            f"{prefix} holds no lib/libllama.so; docs/results.md says how to get one."
        )
    flags = ["-O2", "-shared", "-fPIC", *(["-DFORK"] if fork else []), "-I", prefix / "include"]
    flags.append("-Wno-deprecated-declarations")  # the fork has only the older calls
    linking = [found, f"-Wl,--disable-new-dtags,-rpath,{found.parent}"]
    source = Path(__file__).with_suffix(".cpp")
    subprocess.run(["g++", *flags, source, *linking, "-o", output], check=True)
    return ctypes.CDLL(str(output))


def renamed(model: Any, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """From transformers' names of weights and biases to llama.cpp's."""
    config = model.config
    names = gguf.get_tensor_name_map(_ARCHITECTURES[config.model_type], config.num_hidden_layers)
    return {names.get_name(n, try_suffixes=(".weight", ".bias")): t for n, t in tensors.items()}


def write_floats(model: Any, path: Path) -> None:
    """Matrices are in float32 if the model's are, and otherwise in float16."""
    config = model.config
    if config.model_type not in _ARCHITECTURES:
        raise ValueError(f"Only {' and '.join(_ARCHITECTURES)} convert, not {config.model_type}.")
    writer = gguf.GGUFWriter(path, config.model_type)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    writer.add_vocab_size(config.vocab_size)
    writer.add_tokenizer_model("no_vocab")
    if config.model_type == "gpt2":
        writer.add_feed_forward_length(config.n_inner or 4 * config.hidden_size)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
    else:
        writer.add_feed_forward_length(config.intermediate_size)
        writer.add_head_count_kv(config.num_key_value_heads)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    for name, tensor in renamed(model, dict(model.named_parameters())).items():
        dtype = torch.float32 if tensor.dim() == 1 or tensor.dtype == torch.float32 else torch.half
        writer.add_tensor(
            name, _laid_out(name, tensor.detach(), config).to(dtype).contiguous().numpy()
        )
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def _laid_out(name: str, tensor: Tensor, config: Any) -> Tensor:
    if config.model_type == "gpt2":  # whose blocks keep their matrices transposed
        return tensor.t() if name.startswith("blk.") else tensor
    if ".attn_q." in name or ".attn_k." in name:  # llama.cpp rotates neighbours, and not halves
        halves = tensor.unflatten(0, (-1, config.head_dim)).chunk(2, 1)
        return torch.stack(halves, 2).view_as(tensor)
    return tensor


def quantize(
    library: ctypes.CDLL,
    floats: Path,
    path: Path,
    kind: str,
    importance: Mapping[str, Tensor],
) -> None:
    """Through llama.cpp's own quantizer, which also picks the head's format."""
    entries = [(name.encode(), t.data_ptr(), len(t)) for name, t in importance.items()]
    table = (_Importance * (len(entries) + 1))(*entries)
    settings = TYPES[kind], table, torch.get_num_threads()
    if library.peer_quantize(bytes(floats), bytes(path), *settings):
        raise RuntimeError(f"llama.cpp could not quantize the model to {kind}")


class LlamaCpp:
    """With flash attention. llama.cpp repacks its weights by default; the fork does if asked."""

    def __init__(self, library: ctypes.CDLL, path: Path, repack: bool) -> None:
        self.library, self.bytes = library, path.stat().st_size
        library.peer_load.restype = ctypes.c_void_p
        self.model = ctypes.c_void_p(library.peer_load(bytes(path), repack))
        if not self.model:
            raise RuntimeError(f"llama.cpp could not load {path}")
        weakref.finalize(self, library.peer_free, self.model)

    def logits(self, ids: Sequence[int], cache: str = "F16") -> Tensor:
        """`[tokens, vocabulary]`, with keys and values of the type `cache`."""
        given, logits = (
            torch.tensor(ids),
            torch.empty(len(ids), self.library.peer_vocabulary(self.model)),
        )
        source, target = (ctypes.c_void_p(tensor.data_ptr()) for tensor in (given, logits))
        settings = gguf.GGMLQuantizationType[cache].value, torch.get_num_threads()
        if self.library.peer_logits(self.model, source, len(ids), *settings, target):
            raise RuntimeError("llama.cpp could not decode")
        return logits

    def run(self, batch: int, history: int, prompt: int, new: int, _patience: float) -> list[float]:
        """The times at which it starts, and at which each new token is ready."""
        times, threads = (ctypes.c_double * (new + 1))(), torch.get_num_threads()
        if self.library.peer_run(self.model, batch, history + prompt, new, threads, times):
            raise RuntimeError("llama.cpp could not decode")
        return list(times)
