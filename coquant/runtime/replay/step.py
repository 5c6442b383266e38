"""One decoding step of a whole model, from its arguments to its output."""

import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from coquant._compat.pytorch import tree_flatten, tree_map_only, tree_unflatten
from coquant.runtime.replay.cache import CacheBuffers
from coquant.runtime.replay.call import PLAIN, DecodingCall
from coquant.runtime.replay.errors import Unreplayable
from coquant.runtime.replay.native import Ending, Sampling
from coquant.runtime.replay.plan import ReplayPlan
from coquant.runtime.replay.proxy import CacheInputs, CacheProxy, check_written, fingerprint
from coquant.runtime.replay.tracer import Tracer

# These mark the places in an output of what the caller passed in.
_THE_CACHE = object()
_THE_ENCODER_STATE = object()


class RecordedStep:
    """`record` and `replay` add the step's tokens to `buffers`, and leave its results in the plan,
    where the next step overwrites them."""

    def record(
        self, forward: Callable[..., object], call: DecodingCall, buffers: CacheBuffers
    ) -> None:
        """It works in a thread of its own, where no signal handler can interrupt it. A handler's
        operators would join the plan, and its errors would pass for the model's. That thread is out
        of inference mode too, so that replays may write to the plan's tensors in any mode."""
        done: Future[None] = Future()

        def run() -> None:
            try:
                with torch.no_grad(), _without_collection():
                    self._record(forward, call, buffers)
                done.set_result(None)
            except Unreplayable as refusal:
                done.set_exception(refusal)
            except BaseException as error:
                done.set_exception(Unreplayable(f"recording it raised {error!r}"))

        thread = threading.Thread(target=run, name="coquant recorder")
        thread.start()
        try:
            done.result()
        finally:
            thread.join()
        self.cache.store(buffers, call.tokens)

    def _record(
        self, forward: Callable[..., object], call: DecodingCall, buffers: CacheBuffers
    ) -> None:
        self.batch, self.tokens = call.batch, call.tokens
        self.inputs = {name: x.detach().contiguous().clone() for name, x in call.tensors.items()}
        self.cache = CacheInputs(buffers, call.batch)
        self.cache.load(buffers, call.encoder_padding)
        tracer = Tracer()
        leaves, logits = self._trace(tracer, forward, call, buffers)
        tensors = [leaf for leaf in leaves if type(leaf) is Tensor]
        inputs = self.cache.load(buffers, call.encoder_padding)  # the trace has changed its states
        self.plan = ReplayPlan(tracer.finish(tensors), tracer.placeholders.inputs, inputs)
        results = dict(zip(map(id, tensors), self.plan.results, strict=True))
        self.leaves = [results.get(id(leaf), leaf) for leaf in leaves]
        self.logits: Any = results.get(id(logits))

    def _trace(
        self,
        tracer: Tracer,
        forward: Callable[..., object],
        call: DecodingCall,
        buffers: CacheBuffers,
    ) -> tuple[list[object], object]:
        """The output's leaves, and its logits."""
        proxy = CacheProxy(tracer, self.cache, call.batch)
        cache = proxy.cache(buffers)
        proxies = {call.cache_keyword: cache}
        if call.padding_keyword:  # even for None, which some models replace by a full mask
            proxies[call.padding_keyword] = proxy.padding
        marks = {id(cache): _THE_CACHE}
        if call.encoder_outputs is not None:
            empty = partial(proxy.encoder_placeholder, padding=call.encoder_padding)
            given = {
                "encoder_outputs": call.encoder_outputs,
                "attention_mask": call.encoder_padding,
            }
            proxies |= tree_map_only(Tensor, empty, given)
            marks[id(proxies["encoder_outputs"][0])] = _THE_ENCODER_STATE
        before = fingerprint(cache)
        output = tracer.run(partial(forward, **self.inputs, **call.settings, **proxies))
        check_written(cache, call.tokens)
        leaves, self.layout = tree_flatten(output)
        can_rebuild = all(id(x) in marks or type(x) is Tensor or type(x) in PLAIN for x in leaves)
        if fingerprint(cache) != before or not can_rebuild:
            raise Unreplayable("the step gives more than tensors, or keeps more in its cache")
        return [marks.get(id(leaf), leaf) for leaf in leaves], getattr(output, "logits", None)

    def replay(
        self, tensors: dict[str, Tensor], buffers: CacheBuffers, encoder_padding: Tensor | None
    ) -> None:
        self._load(tensors)
        with self.plan.bound(self.cache.load(buffers, encoder_padding)):
            self.plan.replay()
        self.cache.store(buffers, self.tokens)

    def decode(
        self, tensors: dict[str, Tensor], buffers: CacheBuffers, sampling: Sampling, ending: Ending
    ) -> Tensor:
        """For a step of one token that needs no Python: replays it on the tokens that it picks."""
        self._load(tensors)
        positions = [x for name, x in self.inputs.items() if name == "position_ids"]
        counters = [self.cache.lengths, *positions]
        with self.plan.bound(self.cache.load(buffers, None)):
            tokens = self.plan.native.decode(
                self.inputs["input_ids"], self.logits[:, -1], counters, sampling, ending
            )
        self.cache.store(buffers, tokens.shape[1])
        return tokens

    def _load(self, tensors: dict[str, Tensor]) -> None:
        for name, tensor in tensors.items():
            self.inputs[name].copy_(tensor)

    def output(self, call: DecodingCall) -> object:
        def rebuild(leaf: object) -> object:
            if leaf is _THE_CACHE:
                return call.cache
            if leaf is _THE_ENCODER_STATE:
                return call.encoder_outputs[0]
            return leaf.clone() if type(leaf) is Tensor else leaf

        return tree_unflatten([*map(rebuild, self.leaves)], self.layout)


@contextmanager
def _without_collection() -> Iterator[None]:
    """A garbage collection may run anybody's finalizers."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
