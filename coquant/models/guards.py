"""Methods of a model that would misreport packed weights, or stop halfway at one. Here each works,
or refuses before anything has changed."""

from collections.abc import Mapping
from typing import Any, NoReturn

from torch import Tensor, nn
from transformers import PreTrainedModel

from coquant._compat.hub_kernels import remove_hub_kernels
from coquant._compat.huggingface import attention_name, set_attention_name
from coquant.cache.codec import CacheCodec, CacheFormat
from coquant.cache.interface import NAME
from coquant.models.footprint import footprint
from coquant.models.install import Packed
from coquant.models.mixin import Mixin, mix_in
from coquant.tensor import SubspaceQuantizedTensor

_CACHE_FORMATS = "coquant_cache_formats"


def guard_methods(model: nn.Module) -> None:
    """Guards the model, and each transformers model inside it."""
    remove_hub_kernels(model)  # which could not be compiled, exported or moved with the model
    for module in model.modules():
        is_pretrained = isinstance(module, PreTrainedModel)
        if (module is model or is_pretrained) and not isinstance(module, GuardedModule):
            module.register_state_dict_post_hook(_note_cache_formats)
            module.register_load_state_dict_pre_hook(_before_loading_state)
            mix_in(module, GuardedModel if is_pretrained else GuardedModule)


class GuardedModule(Mixin):
    def to_empty(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "Packed weights cannot be left empty. Move the model with to(device), or fill one on "
            "the meta device with load_state_dict(..., assign=True)."
        )


class GuardedModel(GuardedModule):
    """The guards of a transformers model."""

    def get_memory_footprint(self, return_buffers: bool = True) -> int:
        left_out = 0 if return_buffers else sum(buffer.nbytes for buffer in self.buffers())
        return footprint(self).total_bytes - left_out

    def resize_token_embeddings(
        self: PreTrainedModel,
        new_num_tokens: int | None = None,
        pad_to_multiple_of: int | None = None,
        *args: object,
        **kwargs: object,
    ) -> nn.Module:
        embedding = self.get_input_embeddings()
        ends = (embedding, self.get_output_embeddings())
        if not any(_is_packed(getattr(end, "weight", None)) for end in ends):
            resize = super().resize_token_embeddings  # type: ignore[misc]
            return resize(new_num_tokens, pad_to_multiple_of, *args, **kwargs)
        size = len(embedding.weight)
        wanted = size if new_num_tokens is None else new_num_tokens
        if wanted + -wanted % (pad_to_multiple_of or 1) != size:
            raise ValueError(
                "The embedding or the head is packed, and cannot be resized. Resize the float "
                "model and then quantize it, or quantize with head_bits=None."
            )
        return embedding

    def set_attn_implementation(
        self: PreTrainedModel,
        attn_implementation: str | dict[str, str],
        *args: object,
        **kwargs: object,
    ) -> None:
        modules = list(self.modules())
        configs = [m.config for m in modules if isinstance(m, PreTrainedModel)]
        packed = [m.config for m in modules if hasattr(m, "kv_codec") and not m.kv_codec.latent]
        before = [(config, attention_name(config)) for config in configs + packed]
        super().set_attn_implementation(attn_implementation, *args, **kwargs)  # type: ignore[misc]
        if any(attention_name(config) != NAME for config in packed):
            for config, implementation in before:
                set_attention_name(config, implementation)
            raise ValueError(
                f"This model's KV cache is packed, which {attn_implementation!r} attention cannot "
                "read. To choose another attention, quantize with kv_cache=False."
            )

    def dequantize(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "A coquant model cannot become a float model again; load the original. For one "
            "weight's values, call its own dequantize()."
        )

    def save_pretrained(self, *args: Any, **kwargs: Any) -> None:
        """The whole model gets a method that saves it, in place of this one."""
        raise ValueError(
            "This is only a part of the model that was quantized; save the whole of it."
        )


def _is_packed(tensor: object) -> bool:
    return isinstance(tensor, SubspaceQuantizedTensor)


def _note_cache_formats(model: nn.Module, _state: object, _prefix: str, metadata: Any) -> None:
    """A codec's buffers mean little without its numbers, which no key of a state dict holds."""
    metadata[_CACHE_FORMATS] = {name: tuple(c.form) for name, c in Packed.of(model).codecs.items()}


def _before_loading_state(
    model: nn.Module, state: Mapping[str, Tensor], prefix: str, metadata: Any, *_: object
) -> None:
    """PyTorch loads whatever fits before it reports what does not, which would mix two models."""
    assigning = metadata.get("assign_to_params_buffers", False)
    for name, held in model.state_dict(prefix=prefix).items():
        given = state.get(name)
        if isinstance(given, Tensor) and given.shape != held.shape:
            raise ValueError(f"{name} is {list(held.shape)}, but {list(given.shape)} was given.")
        if given is not None and _is_packed(given) != _is_packed(held) and not assigning:
            raise ValueError(
                f"{name} is packed in only one of the model and the state dict. Load float weights "
                "before quantizing, and packed ones into a model with the same layers quantized."
            )
    for name, form in metadata.get(_CACHE_FORMATS, {}).items():
        codec = dict(model.named_modules()).get(f"{name}.kv_codec")
        if isinstance(codec, CacheCodec) and f"{prefix}{name}.kv_codec.key_basis" in state:
            for field, value in zip(CacheFormat._fields, form, strict=False):
                setattr(codec, field, value)
