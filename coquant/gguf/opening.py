"""Opens a float GGUF file's model and tokenizer in transformers."""

from pathlib import Path

import torch
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoTokenizer,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from coquant.gguf.files import FloatFile
from coquant.system.free_memory import available_memory

# Sizes that a file states, but that transformers leaves at their defaults for some architectures.
_SIZES = {
    "head_dim": "attention.key_length",
    "moe_intermediate_size": "expert_feed_forward_length",
    "shared_expert_intermediate_size": "expert_shared_feed_forward_length",
    "n_inner": "feed_forward_length",
    "n_positions": "context_length",
}


def open_model(source: FloatFile) -> tuple[PreTrainedModel, PreTrainedTokenizerBase]:
    """The whole model is in memory, since transformers offloads no GGUF file."""
    path = source.path.resolve()
    if (size := path.stat().st_size) > (free := available_memory()):
        raise MemoryError(
            f"{source.path} has to fit in memory, but takes {size / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB are free."
        )
    try:
        tokenizer = AutoTokenizer.from_pretrained(path.parent, gguf_file=path.name)
        model, loading = AutoModelForCausalLM.from_pretrained(
            path.parent,
            gguf_file=str(path),
            config=_config(source, path),
            dtype=_exact_dtype(source),
            output_loading_info=True,
            ignore_mismatched_sizes=True,
        )
    except (ValueError, KeyError, TypeError, RuntimeError, NotImplementedError) as error:
        raise ValueError(
            f"transformers cannot open {source.path}, whose architecture is "
            f"{source.architecture}: {error}. Use llama-quantize for it."
        ) from error
    misshapen = [key for key, *_ in loading["mismatched_keys"] if not _reload(source, model, key)]
    if absent := sorted([*loading["missing_keys"], *misshapen]):
        raise ValueError(
            f"transformers finds no {absent[0]} in {source.path}, so its architecture, "
            f"{source.architecture}, cannot be mapped back exactly. Use llama-quantize for it."
        )
    vars(model.config).pop("quantization_config", None)  # which any GGUF file gets
    return model, tokenizer


def _config(source: FloatFile, path: Path) -> PreTrainedConfig:
    config = AutoConfig.from_pretrained(path.parent, gguf_file=path.name)
    for attribute, key in _SIZES.items():
        if hasattr(config, attribute) and source.setting(key):
            setattr(config, attribute, source.setting(key))
    return config


def _reload(source: FloatFile, model: PreTrainedModel, key: str) -> bool:
    """transformers gives some weights of one row, such as a shared expert's gate, a dimension too
    many. Returns whether this was one."""
    name, weight = source.name_of(key), model.get_parameter(key)
    if name not in source.tensors or not source.shape(name) == weight.shape == (1, weight.numel()):
        return False
    weight.data.copy_(source.rows(name))
    return True


def _exact_dtype(source: FloatFile) -> torch.dtype:
    """Float16 weights that bfloat16 holds exactly were trained in that, and may need its range."""
    largest = max(source.matrices(), key=lambda name: source.tensors[name].n_elements)
    rows = source.rows(largest)
    if rows.dtype == torch.float16 and torch.equal(rows.bfloat16().half(), rows):
        return torch.bfloat16
    return rows.dtype
