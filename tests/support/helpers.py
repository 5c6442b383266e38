"""Small models and operands that many tests share."""

import copy
import os
import subprocess
import sys
from itertools import cycle
from pathlib import Path

import torch
from torchao.quantization import quantize_
from transformers import AutoConfig, AutoModelForCausalLM

import coquant
from coquant.formats.levels import weight_levels
from coquant.formats.packing import group_inputs, pack, packed_shape, unpack
from coquant.formats.transform import Transform
from coquant.models.activation_bits import set_activation_bits
from coquant.models.install import Packed, install_weight
from coquant.solver.gptq import Rounder
from coquant.solver.subspace import reflector_onto, round_reflector

ROOT = Path(__file__).parents[2]
VOCABULARY = 211
EIGHT_BITS = {"low_bits": 8, "head_bits": 8}

_COMMON = {
    "vocab_size": VOCABULARY,
    "hidden_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "max_position_embeddings": 256,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": None,
    "initializer_range": 0.08,
}
_GROUPED = {"num_key_value_heads": 2, "intermediate_size": 160}
_ALTERNATING = {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"]}
_EXPERTS = {"num_experts_per_tok": 2, **_GROUPED}

# Name in docs/models.md -> transformers' model type, and its settings.
FAMILIES = {
    "Llama 2": ("llama", {"intermediate_size": 160}),
    "Llama 3": ("llama", {**_GROUPED, "tie_word_embeddings": True}),
    "Qwen2": ("qwen2", _GROUPED),
    "Qwen3": ("qwen3", {**_GROUPED, "head_dim": 24}),
    "Mistral": ("mistral", {**_GROUPED, "sliding_window": 8}),
    "Gemma 2": (
        "gemma2",
        {
            **_GROUPED,
            **_ALTERNATING,
            "head_dim": 32,
            "attn_logit_softcapping": 2.0,
            "attn_implementation": "eager",  # older transformers default to one that caps no score
            "query_pre_attn_scalar": 8,
        },
    ),
    "Gemma 3": ("gemma3_text", {**_GROUPED, **_ALTERNATING, "head_dim": 32}),
    "Phi-3": ("phi3", _GROUPED),
    "OLMo 2": ("olmo2", _GROUPED),
    "SmolLM3": ("smollm3", {**_GROUPED, "no_rope_layer_interval": 2}),
    "GPT-2": ("gpt2", {}),
    "OPT": ("opt", {"ffn_dim": 160, "word_embed_proj_dim": 64, "init_std": 0.08}),
    "GPT-NeoX": ("gpt_neox", {"intermediate_size": 160}),
    "Falcon": ("falcon", {}),
    "Mixtral": ("mixtral", {**_EXPERTS, "num_local_experts": 4}),
    "Qwen3-MoE": ("qwen3_moe", {**_EXPERTS, "num_experts": 4, "moe_intermediate_size": 48}),
}


def build(model_type, seed=0, **settings):
    """A random model whose gains and biases are not trivial."""
    torch.manual_seed(seed)
    config = AutoConfig.for_model(model_type, **(_COMMON | settings))
    model = AutoModelForCausalLM.from_config(config).eval()
    for parameter in model.parameters():
        if parameter.dim() == 1:
            parameter.data += 0.1 * torch.randn_like(parameter)
    return model


def tiny(family="Llama 3", seed=0, **settings):
    model_type, own = FAMILIES[family]
    return build(model_type, seed, **(own | settings))


def tokens(count=8, length=64, seed=0):
    return torch.randint(
        2, VOCABULARY, (count, length), generator=torch.Generator().manual_seed(seed)
    )


def quantized(model, recipe="default", data=None, **overrides):
    """A quantized copy."""
    model = copy.deepcopy(model)
    calibration = coquant.calibrate(model, tokens() if data is None else data)
    quantize_(model, coquant.coquant_config(calibration, recipe, **overrides))
    return model


def mixed_widths(model, recipe="paper", trellis=False):
    """A quantized copy whose block weights take every stored width in turn, low and high. They are
    8-bit codes rounded again, so the widths do not depend on what a budget would choose. With
    `trellis`, four subspaces in five get trellis codes, where those suit them."""
    model = quantized(model, recipe, low_bits=8, high_fraction=0.5)
    set_activation_bits(model, 4)
    lows, highs = cycle((4, 3, 5, 5, 5, 2, 6, 8)), cycle((5, 3, 6, 8, 2, 4, 4))
    trellises = cycle((trellis, trellis, trellis, trellis, False))
    for name, weight in Packed.of(model).weights.items():
        if ".layers." not in name:
            continue
        packed, high = weight._packed, weight._format.high
        widths = next(lows), next(bits for bits in highs if high % group_inputs(bits) == 0)
        parts = (weight.low_codes, weight.shape[1] - high), (weight.high_codes, high)
        narrow, scales = [None, None], weight.scales.clone()
        for part, ((codes, inputs), bits) in enumerate(zip(parts, widths, strict=True)):
            if inputs:
                rounder = Rounder(None, inputs, trellis=next(trellises))
                rounded = rounder(unpack(codes, 8, len(weight), inputs), bits, 8)
                narrow[part] = rounded.low_codes
                scales[part] *= rounded.scales[0]
        form = weight._format._replace(weight_bits=widths[0])
        narrower = type(weight)._from_rows(*narrow, scales, packed.transform, form, weight.dtype)
        install_weight(model.get_submodule(name), narrower)
    return model


@torch.no_grad()
def logits(model, ids=None, **kwargs):
    return model(tokens(2, 24, seed=1) if ids is None else ids, **kwargs).logits


def distance(got, expected):
    return float((got.double() - expected.double()).norm() / expected.double().norm())


def random_transform(width, high, rank, permutes=True, mixes=True):
    reflector = scales = None
    if rank:
        span = torch.linalg.qr(torch.randn(width, rank)).Q
        reflector, scales = round_reflector(reflector_onto(span, width - high), width - high)
    return Transform(
        torch.stack([torch.randn(width), torch.rand(width) + 0.5]),
        torch.randperm(width).int() if permutes else None,
        reflector,
        scales,
        (torch.randint(2, (width,)) * 2 - 1).to(torch.int8) if mixes else None,
        high,
    )


def random_levels(outputs, inputs, bits):
    return weight_levels(bits)[torch.randint(2**bits, (outputs, inputs))].to(torch.int8)


def random_codes(outputs, inputs, bits, trellis=False):
    if trellis and bits <= 5:  # any bytes are a path
        return torch.randint(-128, 128, packed_shape(outputs, inputs, bits), dtype=torch.int8)
    return pack(random_levels(outputs, inputs, bits), bits)


def random_weight(outputs, width, high, bits, high_bits=8, trellis=False):
    """Low codes, high codes and scales."""
    high_codes = random_codes(outputs, high, high_bits, trellis) if high else None
    return random_codes(outputs, width - high, bits, trellis), high_codes, torch.randn(3, outputs)


def python(*args, check=True, cwd=None, **environment):
    """Run Python in a new process."""
    result = subprocess.run(
        [sys.executable, *map(str, args)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | {key: str(value) for key, value in environment.items()},
        timeout=1500,
    )
    assert not check or result.returncode == 0, result.stdout[-4000:] + result.stderr[-4000:]
    return result
