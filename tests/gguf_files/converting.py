"""Tiny float GGUF files, laid out as llama.cpp's converter lays them out, and their way back."""

import copy

import gguf
import numpy as np
import torch
from tokenizers.pre_tokenizers import ByteLevel
from transformers import AutoModelForCausalLM

from helpers import tiny

TEMPLATE = "{% for message in messages %}{{ message.content }}\n{% endfor %}"


def tiny_model(family, width=64, **settings):
    inner = {"GPT-2": {"n_inner": 96}, "Qwen3-MoE": {"moe_intermediate_size": 32, "head_dim": 32}}
    sizes = {"hidden_size": width, "vocab_size": 258, "eos_token_id": 257, "bos_token_id": 257}
    own = inner.get(family, {"intermediate_size": 96}) | {"initializer_range": 0.6 / width**0.5}
    routing = {"norm_topk_prob": True} if "MoE" in family else {}
    return tiny(family, **sizes | own | routing | settings)


def tensors_of(model):
    """By llama.cpp's names."""
    config, architecture = model.config, model.config.model_type.replace("_", "")
    number = next(key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == architecture)
    names, tensors = gguf.get_tensor_name_map(number, config.num_hidden_layers), {}
    for name, tensor in model.named_parameters():
        parts = {name: tensor.detach()}
        if name.endswith("experts.gate_up_proj"):
            halves = zip(("gate", "up"), tensor.detach().chunk(2, 1), strict=True)
            parts = {name.replace("gate_up", half): rows for half, rows in halves}
        for own, rows in parts.items():
            own = names.get_name(own + ".weight" * (rows.dim() == 3), (".weight", ".bias"))
            if architecture == "gpt2" and own.startswith("blk."):
                rows = rows.t()
            if architecture == "llama" and (".attn_q." in own or ".attn_k." in own):
                rows = (
                    rows.unflatten(0, (-1, 2, config.head_dim // 2)).transpose(1, 2).flatten(0, 2)
                )
            tensors[own] = rows.contiguous()
    return tensors


def convert(model, path, dtype=torch.float16, edit=lambda writer, tensors: None):
    config, tensors = model.config, tensors_of(model)
    writer = gguf.GGUFWriter(path, config.model_type.replace("_", ""))
    writer.add_name("tiny")
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    if config.model_type == "gpt2":
        writer.add_feed_forward_length(config.n_inner)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
    else:
        writer.add_feed_forward_length(config.intermediate_size)
        writer.add_head_count_kv(config.num_key_value_heads)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    if config.model_type == "qwen2_moe":
        writer.add_expert_shared_feed_forward_length(config.shared_expert_intermediate_size)
    if config.model_type.endswith("_moe"):
        writer.add_expert_count(config.num_experts)
        writer.add_expert_used_count(config.num_experts_per_tok)
        writer.add_expert_feed_forward_length(config.moe_intermediate_size)
    if config.model_type == "qwen3_moe":
        writer.add_key_length(config.head_dim)
        writer.add_value_length(config.head_dim)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list([*sorted(ByteLevel.alphabet()), "th", "<|endoftext|>"])
    writer.add_token_types([gguf.TokenType.NORMAL] * 257 + [gguf.TokenType.CONTROL])
    writer.add_token_merges(["t h"])
    writer.add_bos_token_id(257)
    writer.add_eos_token_id(257)
    writer.add_chat_template(TEMPLATE)
    edit(writer, tensors)
    for name, tensor in tensors.items():
        is_kept = tensor.dim() == 1 or "ffn_gate_inp" in name or "position_embd" in name
        if dtype == torch.bfloat16 and not is_kept:
            data = tensor.to(dtype).view(torch.uint8).numpy()
            writer.add_tensor(name, data, raw_dtype=gguf.GGMLQuantizationType.BF16)
        else:
            writer.add_tensor(name, tensor.to(torch.float32 if is_kept else dtype).numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def read(path):
    """Each tensor's type and values, and the metadata."""
    reader = gguf.GGUFReader(path)
    types = {tensor.name: tensor.tensor_type.name for tensor in reader.tensors}
    values = {t.name: np.array(gguf.dequantize(t.data, t.tensor_type)) for t in reader.tensors}
    fields = {name: (field.types, field.contents()) for name, field in reader.fields.items()}
    return types, {name: torch.from_numpy(own) for name, own in values.items()}, fields


def reopened(path, model):
    return AutoModelForCausalLM.from_pretrained(
        path.parent, gguf_file=path.name, config=copy.deepcopy(model.config), dtype=torch.float32
    )
