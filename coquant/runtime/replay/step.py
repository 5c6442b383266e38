"""One decoding step of a whole model, from its arguments to its output."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from coquant._compat.pytorch import tree_flatten, tree_map_only, tree_unflatten
from coquant.runtime.replay.cache import CacheBuffers
from coquant.runtime.replay.call import PLAIN, Call
from coquant.runtime.replay.errors import Unreplayable
from coquant.runtime.replay.native import Ending, Sampling
from coquant.runtime.replay.proxy import CacheProxy, check_written, fingerprint
from coquant.runtime.replay.recorder import Plan

# These mark the places in an output of what the caller passed in.
_THE_CACHE = object()
_THE_ENCODER_STATE = object()


class RecordedStep:
    """`record` and `replay` add the step's tokens to `buffers`, and leave its results in the plan,
    where the next step overwrites them."""

    # Out of inference mode, so that replays may write to the plan's tensors in any mode.
    @torch.inference_mode(False)
    @torch.no_grad()
    def record(self, forward: Callable[..., object], call: Call, buffers: CacheBuffers) -> None:
        self.batch, self.tokens = call.batch, call.tokens
        self.plan = Plan()
        self.proxy = CacheProxy(self.plan, buffers, call.batch)
        self.proxy.load(buffers, call.encoder_padding)
        self.inputs = {name: x.detach().contiguous().clone() for name, x in call.tensors.items()}
        cache = self.proxy.cache(buffers)
        proxies = {call.cache_keyword: cache}
        if (
            call.padding_keyword
        ):  # even for None, which some models replace by a mask of full length
            proxies[call.padding_keyword] = self.proxy.padding
        marks = {id(cache): _THE_CACHE}
        if call.encoder_outputs is not None:
            proxies |= self._encoder_proxies(call)
            marks[id(proxies["encoder_outputs"][0])] = _THE_ENCODER_STATE
        before = fingerprint(cache)
        output = self.plan.record(partial(forward, **self.inputs, **call.settings, **proxies))
        check_written(cache, call.tokens)
        leaves, self.layout = tree_flatten(output)
        can_rebuild = all(id(x) in marks or type(x) is Tensor or type(x) in PLAIN for x in leaves)
        if fingerprint(cache) != before or not can_rebuild:
            raise Unreplayable("the step gives more than tensors, or keeps more in its cache")
        self.leaves = self.plan.aliases([marks.get(id(leaf), leaf) for leaf in leaves])
        self.logits: Any = self.plan.aliases(getattr(output, "logits", None))

    def _encoder_proxies(self, call: Call) -> dict[str, Any]:
        empty = partial(self.proxy.encoder_placeholder, padding=call.encoder_padding)
        given = {"encoder_outputs": call.encoder_outputs, "attention_mask": call.encoder_padding}
        return tree_map_only(Tensor, empty, given)

    def replay(
        self, tensors: dict[str, Tensor], buffers: CacheBuffers, encoder_padding: Tensor | None
    ) -> None:
        self._load(tensors)
        with self.plan.bound(self.proxy.load(buffers, encoder_padding)):
            self.plan.replay()
        self.proxy.store(buffers, self.tokens)

    def decode(
        self, tensors: dict[str, Tensor], buffers: CacheBuffers, sampling: Sampling, ending: Ending
    ) -> Tensor:
        """For a step of one token that needs no Python: replays it on the tokens that it picks."""
        self._load(tensors)
        positions = [x for name, x in self.inputs.items() if name == "position_ids"]
        counters = [self.proxy.lengths, *positions]
        with self.plan.bound(self.proxy.load(buffers, None)):
            tokens = self.plan.native.decode(
                self.inputs["input_ids"], self.logits[:, -1], counters, sampling, ending
            )
        self.proxy.store(buffers, tokens.shape[1])
        return tokens

    def _load(self, tensors: dict[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            self.inputs[name].copy_(tensor)

    def output(self, call: Call) -> object:
        def rebuild(leaf: object) -> object:
            if leaf is _THE_CACHE:
                return call.cache
            if leaf is _THE_ENCODER_STATE:
                return call.encoder_outputs[0]
            return leaf.clone() if type(leaf) is Tensor else leaf

        return tree_unflatten([*map(rebuild, self.leaves)], self.layout)
