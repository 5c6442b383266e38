"""Our entry in transformers' table of attention functions."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from types import ModuleType

import torch
from torch import Tensor, nn
from transformers import (
    AttentionInterface,
    AttentionMaskInterface,
    PreTrainedConfig,
    PreTrainedModel,
)

from coquant._compat.huggingface import attention_name, set_attention_name
from coquant.cache.codec import CacheCodec
from coquant.cache.floats import Scoring, float_attention
from coquant.cache.gradients import Pair, remembered_floats, unpack_with_gradient
from coquant.cache.masks import attention_mask
from coquant.kernels import backend, ops
from coquant.kernels.gradient import straight_through, wants_gradient

NAME = "coquant"
CACHE_KEYWORDS = ("cache", "past_key_values", "layer_past")
UNSERVED_OPTIONS = ("sinks", "alibi", "head_mask")
MOST_DECODED = 16  # tokens in a decoding step, as `kernels/cpu/attention.h` counts them
_ROW_DTYPES = (torch.bfloat16, torch.float16, torch.float32)


def attention(
    module: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    dropout: float = 0.0,
    scaling: float | None = None,
    softcap: float | None = None,
    is_causal: bool | None = None,
    position_bias: Tensor | None = None,
    s_aux: Tensor | None = None,
    **options: object,
) -> tuple[Tensor, None]:
    """Packed attention for a layer with a codec. A layer without one is being calibrated, has no
    cache or is listed as float, and gets the same attention in floats."""
    _refuse_unserved(options)
    scale = query.shape[-1] ** -0.5 if scaling is None else scaling
    causal = getattr(module, "is_causal", True) if is_causal is None else is_causal
    # With no mask, transformers means that several queries start the sequence and one ends it.
    if attention_mask is not None or query.shape[2] == 1:
        causal = False
    mask = _biased(attention_mask, position_bias)
    scoring = Scoring(mask, scale, softcap or 0.0, bool(causal), s_aux)
    codec = getattr(module, "kv_codec", None)
    if codec is not None and not codec.latent:
        return _packed_attention(codec, query, (key, value), scoring, dropout), None
    if (watch := getattr(module, "coquant_watch", None)) is not None:
        watch(query, key, value, options)
    if not dropout and _decodes_on_cpu(query, key, value, scoring):
        no_codec = None, None, None, None, 0, 0, 0
        rest = *no_codec, scale, scoring.softcap, s_aux
        return ops.cache_attention.default(query, key, value, mask, None, 0, *rest), None
    return float_attention(query, key, value, scoring, dropout), None


def _decodes_on_cpu(query: Tensor, key: Tensor, value: Tensor, scoring: Scoring) -> bool:
    """Whether our kernel takes these float rows. For a prompt, PyTorch's own is faster."""
    if torch.compiler.is_compiling() or type(query) is not Tensor or not query.is_cpu:
        return False
    is_step = query.shape[2] <= MOST_DECODED and not scoring.causal
    if not is_step or wants_gradient(query, key, value, scoring.mask, scoring.sinks):
        return False
    return key.dtype in _ROW_DTYPES and value.dtype in _ROW_DTYPES and backend() != "reference"


def _refuse_unserved(options: dict[str, object]) -> None:
    if options.get("output_attentions"):
        raise ValueError(
            "Packed attention returns no weights; quantize with kv_cache=False, and set the "
            "attention to 'eager'."
        )
    for option in UNSERVED_OPTIONS:
        if options.get(option) is not None:
            raise NotImplementedError(f"packed attention does not take {option}")


def _biased(mask: Tensor | None, bias: Tensor | None) -> Tensor | None:
    if mask is None or bias is None:
        return bias if mask is None else mask
    return torch.where(mask, bias, -torch.inf) if mask.dtype == torch.bool else bias + mask


def _packed_attention(
    codec: CacheCodec, query: Tensor, given: Pair, scoring: Scoring, dropout: float
) -> Tensor:
    is_packed = given[0].dtype == torch.uint8
    history = given if is_packed else codec.pack(*given)  # with no cache, round as if there were
    floats = remembered_floats(given[0])
    if not is_packed and wants_gradient(*given):
        floats = unpack_with_gradient(codec, history, given, 0)
    mask, scale, softcap, causal, sinks = scoring
    exact = partial(codec.attend, query, *history, mask, scale, softcap, causal, sinks)
    if floats is None and not dropout and not wants_gradient(query, mask, sinks):
        return exact()
    keys, values = floats or codec.unpack(*history, query.dtype)
    output = float_attention(query, keys, values, scoring, dropout)
    # The kernel has no dropout. Without that, a result does not depend on the gradient mode.
    return output if dropout else straight_through(exact(), output)


def our_attention(model: PreTrainedModel, enabled: bool = True) -> AbstractContextManager[None]:
    """Route the text decoder's attention through `attention` for a while."""
    return _attention_named(model, NAME, enabled)


def float_cache_attention(model: PreTrainedModel) -> AbstractContextManager[None]:
    """Ours in the place of "sdpa", for one decoding step. The model otherwise keeps its own, since
    parts of transformers accept no other name."""
    return our_attention(model, has_float_cache(model))


def has_float_cache(model: PreTrainedModel) -> bool:
    """Whether its cache is read by "sdpa" attention, which ours can stand in for."""
    uses_sdpa = all(attention_name(config) == "sdpa" for config in _configs(model))
    return uses_sdpa and _ignores_attention_name(inspect.getmodule(type(model.get_decoder())))


@functools.cache
def _ignores_attention_name(file: ModuleType) -> bool:
    """A model that tests for the name may hand another attention other arguments. Only its source
    shows that, which is also where transformers looks before it lets the attention be changed."""
    try:
        source = inspect.getsource(file)
    except (OSError, TypeError):
        return False
    return "ALL_ATTENTION_FUNCTIONS" in source and '"sdpa"' not in source


def exact_attention(model: PreTrainedModel) -> AbstractContextManager[None]:
    """The model's own, for reference. Older releases' "sdpa" ignores a cap on the scores."""
    is_capped = any(getattr(c, "attn_logit_softcapping", None) for c in _configs(model))
    return _attention_named(model, "eager", is_capped)


@contextmanager
def _attention_named(model: PreTrainedModel, new: str, enabled: bool) -> Iterator[None]:
    before = [(config, attention_name(config)) for config in _configs(model)] if enabled else []
    for config, _ in before:
        set_attention_name(config, new)
    try:
        yield
    finally:
        for config, name in before:
            set_attention_name(config, name)


def _configs(model: PreTrainedModel) -> list[PreTrainedConfig]:
    if not model.config.is_encoder_decoder:
        return [model.config.get_text_config(decoder=True)]
    decoder: nn.Module = model.get_decoder()  # T5's has a config of its own
    held = (vars(module).get("config") for module in decoder.modules())
    return [config for config in held if isinstance(config, PreTrainedConfig)]


AttentionInterface.register(NAME, attention)
AttentionMaskInterface.register(NAME, attention_mask)  # or the padding mask would be dropped
