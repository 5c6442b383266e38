"""A tiny random model of any of transformers' types, made by shrinking its default config."""

import dataclasses
from typing import Any

import torch
from transformers import CONFIG_MAPPING, AutoModelForCausalLM, PreTrainedConfig

VOCABULARY = 211
_MOST_PARAMETERS = 2e7

# New value -> the settings that get it, where their default is larger.
_SIZES = {
    1: """n_group topk_group n_groups mamba_n_groups num_expert_group first_k_dense_replace
        num_dense_layers""",
    2: """num_key_value_heads num_kv_heads swa_num_key_value_heads num_query_groups o_groups
        num_experts_per_tok num_experts_per_token moe_k moe_topk moe_top_k linear_num_key_heads
        zero_expert_num index_n_heads index_num_heads indexer_n_heads depth heads_per_ngram""",
    4: """num_attention_heads n_head n_heads num_heads attention_heads encoder_attention_heads
        decoder_attention_heads num_encoder_attention_heads num_decoder_attention_heads
        swa_num_attention_heads linear_num_value_heads linear_num_heads num_experts
        num_local_experts n_routed_experts moe_num_experts split_ngram_parts""",
    8: """mamba_n_heads mamba_num_heads mamba_d_state ssm_state_size state_size qk_rope_head_dim
        rotary_dim sliding_window sliding_window_size attention_chunk_size attention_window_size
        rel_extent mamba_chunk_size chunk_size time_step_rank mamba_dt_rank""",
    16: """head_dim d_head d_kv dim_head kv_channels attention_head_size swa_head_dim v_head_dim
        global_head_dim qk_nope_head_dim linear_head_dim linear_key_head_dim linear_value_head_dim
        mamba_d_head mamba_head_dim index_head_dim indexer_head_dim query_pre_attn_scalar
        hidden_size_per_layer_input laurel_rank adapter_rank hc_lowrank loop_gate_rank""",
    32: """kv_lora_rank q_lora_rank o_lora_rank moe_intermediate_size expert_ffn_hidden_size
        router_hidden_size""",
    64: """hidden_size d_model n_embd emb_dim embedding_dim embedding_size word_embed_proj_dim
        input_embedding_size output_embedding_size out_hidden_size lru_width ple_embed_dim
        attention_hidden_size adapter_in_dim adapter_out_dim projector_input_dim
        projector_output_dim adapter_input_size output_channels
        shape_embed_dim pronunciation_embed_dim""",
    96: """intermediate_size intermediate_size_mlp ffn_dim ffn_hidden_size d_ff d_inner dff dim_ff
        encoder_ffn_dim decoder_ffn_dim dense_intermediate_size shared_intermediate_size mlp_dim
        shared_expert_intermediate_size shared_experts_intermediate_size feed_forward_size
        moe_shared_expert_intermediate_size first_dense_intermediate_size
        mlp_only_intermediate_size""",
    128: "mamba_d_ssm",
    VOCABULARY: """vocab_size vocab_size_per_layer_input decoder_vocab_size unpadded_vocab_size
        ngram_vocab_size_base encoder_hash_byte_group_vocab""",
    256: "max_position_embeddings n_positions max_seq_len",
}
_SIZE_OF = {name: size for size, names in _SIZES.items() for name in names.split()}
_DEPTHS = """num_hidden_layers n_layer n_layers num_layers encoder_layers decoder_layers
    num_encoder_layers num_decoder_layers num_blocks""".split()  # noqa: SIM905

# What the rules above get wrong, by the type of the config that holds the setting.
_EXPERTS = {"n_routed_experts": 4, "num_experts_per_tok": 2}
_SHARING = {
    "num_hidden_layers": 4,
    "num_kv_shared_layers": 2,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
}
_INDEXER = {"indexer_n_heads": 2, "indexer_kv_heads": 1, "indexer_head_dim": 16}
_LATENT_SIZES = (
    "num_attention_heads",
    "q_lora_rank",
    "kv_lora_rank",
    "qk_nope_head_dim",
    "v_head_dim",
)
_ROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [4, 2, 2]}
_ONE_OF_EACH = {"attn_layer_period": 2, "attn_layer_offset": 1}
_HYBRID = ["linear_attention", "hybrid", "linear_attention"]
_SETTINGS: dict[str, dict[str, Any]] = {
    "bamba": {"attn_layer_indices": [1]},
    "blt": {"use_cache": False},
    "cohere_compass_text": {"rope_parameters": {"full_attention": _ROPE}},
    "dbrx": {
        "attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8.0},
        "ffn_config": {"hidden_size": 64, "ffn_hidden_size": 96},
    },
    "deepseek_v2": _EXPERTS,
    "dory": {
        "num_hidden_layers": 3,
        "layer_types": None,
        **dict.fromkeys(("n_input_layers", "n_recurrent_layers", "n_output_layers"), 1),
    },
    "dots1": _EXPERTS | {"n_shared_experts": 1},
    "dots3_note_text": {
        "head_dim": 24,
        "sliding_window": 8,
        **{f"swa_{name}": _SIZE_OF[name] for name in _LATENT_SIZES},
        "swa_head_dim": 24,
        "swa_num_key_value_heads": 4,
    },
    "gemma3n_text": _SHARING | {"intermediate_size": 96, "activation_sparsity_pattern": [0.0] * 4},
    "gemma4_text": _SHARING | {"global_head_dim": 32},
    "gemma4_unified_text": _SHARING | {"global_head_dim": 32},
    "gpt_neo": {"attention_types": [[["global", "local"], 1]], "window_size": 8},
    "granitemoehybrid": {"layer_types": ["linear_attention", "full_attention"]},
    "hunyuan_v1_dense": {"head_dim": 16},
    "hunyuan_v1_moe": {"head_dim": 16},
    "jamba": _ONE_OF_EACH,
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "longcat_flash": {"head_dim": 8, "num_layers": 2, "num_hidden_layers": 4},
    "mamba2": {"num_heads": 8},
    "ministral": {"head_dim": 16},
    "mpt": {"use_cache": True},
    "nemotron": {"num_key_value_heads": 2},
    "phimoe": {"num_local_experts": 2, "router_jitter_noise": 0.0},  # so that no tie is near
    "qwen4_exp_text": _INDEXER | {"indexer_budget": 64, "indexer_compress_ratio": 2},
    "recurrent_gemma": {"num_hidden_layers": 3},
    "reformer": {"axial_pos_embds": False, "attn_layers": ["local", "local"]},
    "rwkv": {"rescale_every": 1},
    "xlstm": {"hidden_size": 128, "embedding_dim": 128},
    "xmod": {"default_language": "en_XX"},
    "zamba": {
        "num_hidden_layers": 4,
        "layers_block_type": [*_HYBRID, "hybrid"],
        "attention_hidden_size": 128,
        "attention_head_dim": 32,
    },
}


def tiny_config(kind: type[PreTrainedConfig], default: Any = None) -> PreTrainedConfig:
    default = default or kind()
    names = [field.name for field in dataclasses.fields(kind) if field.init]
    given = {name: vars(default).get(kind.attribute_map.get(name, name)) for name in names}
    depth = next((given[name] for name in _DEPTHS if given.get(name)), 0)
    per_layer = {k: v for k, v in given.items() if isinstance(v, list | tuple) and len(v) == depth}
    layers = _layers_of_each_kind(list(per_layer.values()), depth)
    settings: dict[str, Any] = {}
    for name, value in given.items():
        if isinstance(value, PreTrainedConfig):
            settings[name] = tiny_config(type(value), value)
        elif name in per_layer:
            settings[name] = [_shrunk(name, value[layer]) for layer in layers]
        elif name in _DEPTHS:
            settings[name] = len(layers)
        elif _shrunk(name, value) != value:
            settings[name] = _shrunk(name, value)
    if "kv_lora_rank" in given:  # latent attention has a key for every query head
        settings |= {"num_key_value_heads": 4}
        settings.pop("head_dim", None)
    return kind(**settings | _SETTINGS.get(kind.model_type, {}))


def _layers_of_each_kind(lists: list[Any], depth: int) -> list[int]:
    first = {str(kind): i for i, kind in reversed(list(enumerate(zip(*lists, strict=True))))}
    layers = sorted(first.values())[:4]
    return layers if len(layers) > 1 else [0, depth - 1]


def _shrunk(name: str, value: Any) -> Any:
    if name == "eos_token_id":
        return None if value is None else 2
    if type(value) is not int:
        return value
    if name.endswith(("token_id", "token_index")) and value >= VOCABULARY:
        return {"pad_token_id": 0, "bos_token_id": 1}.get(name, VOCABULARY - 1 - value % 8)
    return min(value, _SIZE_OF.get(name.removesuffix("_per_layer"), _SIZE_OF.get(name, value)))


def tiny_model(model_type: str) -> Any:
    """Matrices get a variance of 1 / inputs, so that the blocks matter to the logits."""
    config = tiny_config(CONFIG_MAPPING[model_type])
    if hasattr(config, "is_decoder"):
        config.is_decoder = True
    with torch.device("meta"):
        size = AutoModelForCausalLM.from_config(config).num_parameters()
    if size > _MOST_PARAMETERS:
        raise ValueError(f"it still has {size:,} parameters")
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(config, dtype=torch.float32).eval()
    for name, parameter in model.named_parameters():
        if parameter.dim() == 1 or "bias" in name:
            parameter.data += 0.1 * (parameter.abs().mean() or 1) * torch.randn_like(parameter)
        elif min(parameter.shape[-2:]) >= 16:
            parameter.data.normal_(0, 0.7 * max(parameter.shape[-1], 64) ** -0.5)
    for module in model.modules():  # unscaled scores would turn 1% of noise into 30% of error
        if getattr(module, "scaling", None) == 1 and hasattr(module, "q_norm"):
            module.q_norm.weight.data *= module.head_dim**-0.5
    return model
