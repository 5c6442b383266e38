"""One decoding step of a whole model, from its arguments to its output."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from torch import Tensor
from transformers import Cache

from coquant._compat.pytorch import tree_flatten, tree_unflatten
from coquant.cache.interface import CACHE_KEYWORDS
from coquant.runtime.tape.cache import CacheUse, cache_kind
from coquant.runtime.tape.errors import Untapeable
from coquant.runtime.tape.recorder import Tape

_PLAIN = frozenset({type(None), bool, int, float, str})
_THE_CACHE = object()  # marks its place in an output


@dataclass
class Call:
    """The arguments of a forward pass that gives each sequence one more token."""

    arguments: dict[str, object]
    key: Hashable  # equal for calls that one tape serves
    tensors: dict[str, Tensor]
    settings: dict[str, object]
    padding: Tensor | None  # the attention mask, [batch, length]
    cache_keyword: str
    cache: Cache

    @classmethod
    def of(cls, arguments: dict[str, object]) -> "Call | None":
        """None for any other call."""
        tensors, settings, caches = {}, {}, {}
        for name, value in arguments.items():
            if type(value) in _PLAIN:
                settings[name] = value
            elif type(value) is Tensor and value.is_cpu:
                tensors[name] = value
            elif name in CACHE_KEYWORDS:
                caches[name] = value
            else:
                return None
        tokens = tensors.get("input_ids", tensors.get("inputs_embeds"))
        if tokens is None or tokens.shape[1:2] != (1,) or not len(tokens) or len(caches) != 1:
            return None
        settings.pop("attention_mask", None)
        padding, (keyword, cache) = tensors.pop("attention_mask", None), caches.popitem()
        if (kind := cache_kind(cache)) is None or (padding is not None and padding.dim() != 2):
            return None
        shapes = [(name, tensor.dtype, tensor.shape) for name, tensor in tensors.items()]
        values = [(name, type(value), value) for name, value in settings.items()]
        key = keyword, kind, *shapes, *values
        return cls(arguments, key, tensors, settings, padding, keyword, cache)


class TapedStep:
    def __init__(self, call: Call) -> None:
        with torch.inference_mode(False):
            self.tape = Tape()
            self.use = CacheUse(self.tape, call.cache)
            self.inputs = {name: tensor.detach().clone() for name, tensor in call.tensors.items()}

    def record(self, forward: Callable[..., object], call: Call) -> object:
        """Runs the step, and returns its output."""
        growth = self.use.grow(call.cache)
        # Out of inference mode, so that replays may write to the buffers in any mode.
        with torch.inference_mode(False), torch.no_grad():
            cache = self.use.stand_in(call.cache, growth, call.padding)
            # Even in place of None, for which some models would make a mask of the cache's length.
            padding = self.tape.placeholders.add_padding(len(growth.histories[0]))
            before = dict(vars(cache))
            with self.tape.recording():
                stand_ins = {call.cache_keyword: cache, "attention_mask": padding}
                output = forward(**self.inputs, **call.settings, **stand_ins)
            self.use.check_used(cache)
            leaves, self.layout = tree_flatten(output)
            if vars(cache) != before or not all(_can_be_rebuilt(leaf, cache) for leaf in leaves):
                raise Untapeable("the step gives more than tensors, or keeps more in its cache")
            self.leaves = self.tape.aliases([_THE_CACHE if x is cache else x for x in leaves])
        growth.commit()
        return self._output(call.cache)

    def replay(self, call: Call) -> object:
        for name, tensor in call.tensors.items():
            self.inputs[name].copy_(tensor)
        growth = self.use.grow(call.cache)
        self.tape.replay(self.use.inputs(call.cache, growth, call.padding))
        growth.commit()
        return self._output(call.cache)

    def _output(self, cache: Cache) -> object:
        def rebuild(leaf: object) -> object:
            return leaf.clone() if type(leaf) is Tensor else cache if leaf is _THE_CACHE else leaf

        return tree_unflatten([*map(rebuild, self.leaves)], self.layout)


def _can_be_rebuilt(leaf: object, cache: Cache) -> bool:
    return leaf is cache or type(leaf) is Tensor or type(leaf) in _PLAIN
