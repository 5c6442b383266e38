"""The arguments of a decoding step, sorted by what a plan does with them."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from transformers import Cache

from coquant.cache.interface import CACHE_KEYWORDS, MOST_DECODED
from coquant.runtime.replay.cache import cache_kind, holds_rows, is_filled_on_cpu, recurrent_layers
from coquant.runtime.replay.errors import Unreplayable

PLAIN = frozenset({type(None), bool, int, float, str})
_UNREAD = {"tokenizer"}  # `generate` hands it on from its stop strings


@dataclass
class DecodingCall:
    """A forward pass that adds a few tokens to each sequence of a cache."""

    cache: Cache
    cache_keyword: str
    batch: int
    tokens: int
    padding_keyword: str | None  # None if the mask is an argument like any other
    padding: Tensor | None = None  # the attention mask, [batch, length]
    encoder_outputs: Any = None
    encoder_padding: Tensor | None = None
    tensors: dict[str, Tensor] = field(default_factory=dict)  # of the same shapes at every step
    settings: dict[str, object] = field(default_factory=dict)
    key: tuple[object, ...] = ()  # equal for calls that one plan serves

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "DecodingCall | None":
        """None for a prompt, and for any other call that is not a decoding step on the CPU."""
        keywords = [name for name in CACHE_KEYWORDS if arguments.get(name) is not None]
        prefix = "" if arguments.get("encoder_outputs") is None else "decoder_"
        given = (arguments.get(prefix + name) for name in ("input_ids", "inputs_embeds"))
        inputs = next((x for x in given if isinstance(x, Tensor) and x.dim() > 1), None)
        if len(keywords) != 1 or inputs is None or not inputs.is_cpu or not inputs.numel():
            return None
        cache = arguments[keywords[0]]
        batch, tokens = inputs.shape[:2]
        if tokens > MOST_DECODED or not is_filled_on_cpu(cache):
            return None
        call = cls(cache, keywords[0], batch, tokens, f"{prefix}attention_mask")
        try:
            call._sort(arguments)
        except Unreplayable:
            if tokens == 1:
                raise
            return None  # a short piece of a prompt
        return None if tokens > 1 and recurrent_layers(cache) else call

    def _sort(self, arguments: dict[str, Any]) -> None:
        rest: dict[Any, Any] = {
            name: value for name, value in arguments.items() if name not in _UNREAD
        }
        del rest[self.cache_keyword]
        if rest.get("output_attentions"):
            raise Unreplayable("it is asked for the attention's weights")
        kind = cache_kind(self.cache)
        self.padding = _padding(rest.get(self.padding_keyword))
        # A model with only recurrent states may take the mask of just the step's own tokens.
        if holds_rows(self.cache) or (self.padding is not None and self.padding.shape[1] > 1):
            rest.pop(self.padding_keyword, None)
        else:
            self.padding_keyword = None
        self.encoder_outputs = rest.pop("encoder_outputs", None)
        encoder = None
        if self.encoder_outputs is not None:
            self.encoder_padding = _padding(rest.pop("attention_mask", None))
            encoder = type(self.encoder_outputs), self.encoder_padding is None
            if len(self.encoder_outputs) != 1:
                raise Unreplayable("the encoder's output holds more than its last state")
        for name, value in rest.items():
            if type(value) in PLAIN:
                self.settings[name] = value
            elif type(value) is Tensor and value.is_cpu:
                self.tensors[name] = value
            else:
                raise Unreplayable(f"its argument {name} is a {type(value).__name__}")
        shapes = frozenset((name, x.dtype, x.shape) for name, x in self.tensors.items())
        values = frozenset((name, type(x), x) for name, x in self.settings.items())
        self.key = self.cache_keyword, kind, self.padding_keyword, shapes, values, encoder


def _padding(mask: object) -> Tensor | None:
    if mask is None or (type(mask) is Tensor and mask.dim() == 2):
        return mask
    raise Unreplayable("its attention mask is not a two-dimensional tensor")
