"""Feeds a model one step after another, and can take tokens back."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import Cache, PreTrainedModel

from coquant._compat.pytorch import hooks_of
from coquant.cache.keyword import CACHE
from coquant.models.mixin import has_replaced_forward
from coquant.runtime.forward import may_replay
from coquant.runtime.plans import Plans
from coquant.runtime.replay.cache import CacheBuffers
from coquant.runtime.replay.call import DecodingCall
from coquant.runtime.replay.errors import Outdated, Unreplayable
from coquant.runtime.replay.native import Ending, Sampling
from coquant.runtime.replay.step import RecordedStep

ROOM = 256  # tokens that the cache's buffers are made ready for at a time


class Decoder:
    """A step that has a plan is replayed on buffers that stay open, with no look at the model or
    the cache. Any other goes to the model's forward pass, which may record it. The cache is up to
    date only after `commit`.

    `arguments` are those that gave the cache its tokens so far. With `is_direct` off, every step
    goes to the forward pass.
    """

    def __init__(
        self, model: PreTrainedModel, arguments: dict[str, Any], is_direct: bool = True
    ) -> None:
        self.model = model
        self.plans: Plans | None = vars(model).get("coquant_plans") if is_direct else None
        self.settings = {name: value for name, value in arguments.items() if value is not None}
        self.settings.pop("inputs_embeds", None)
        self.cache: Cache = self.settings.pop(CACHE)
        self.padding: Tensor | None = self.settings.pop("attention_mask", None)
        self.positions: Tensor | None = self.settings.pop("position_ids", None)
        self.fed = 0  # tokens since then
        self.buffers: CacheBuffers | None = None
        self.is_checked = False  # whether the model is known to be as its plans have it
        self._keys: dict[int, Hashable] = {}  # of the plans, by their tokens
        self._windows: list[Any] = []  # the sliding layers that keep more than they need

    def step(self, tokens: Tensor, wanted: int = 1) -> Tensor:
        """`[batch, count]` -> the logits of at least the last `wanted` of them."""

        def replay(step: RecordedStep, buffers: CacheBuffers) -> Tensor:
            step.replay(self._tensors(tokens), buffers, None)
            return step.logits.clone()

        logits = self._on_plan(tokens, wanted, replay)
        if logits is None:
            self.commit()
            output = self.model(**self._arguments(tokens, wanted))
            self.is_checked = False  # a forward pass may change the model
            self.cache = output.get(CACHE, self.cache)
            logits = output.logits
        self.fed += tokens.shape[1]
        return logits

    def decode(self, token: Tensor, sampling: Sampling, ending: Ending) -> Tensor | None:
        """The tokens that follow `token` `[batch, 1]`; None if a step needs Python."""

        def decode(step: RecordedStep, buffers: CacheBuffers) -> Tensor | None:
            if not step.plan.is_native:
                return None
            most = min(ending.most, buffers.room - buffers.added)
            return step.decode(self._tensors(token), buffers, sampling, ending._replace(most=most))

        tokens = self._on_plan(token, 1, decode)
        if tokens is not None:
            self.fed += tokens.shape[1]
        return tokens

    def allow_rewinding(self) -> None:
        """Until `close`, sliding layers keep the rows that have left their window."""
        layers = self.cache.layers
        self._windows = [layer for layer in layers if not getattr(layer, "record_past", True)]
        for layer in self._windows:
            layer.record_past = True

    def rewind(self, count: int) -> None:
        self.fed -= count
        if self.buffers is not None and count <= self.buffers.added:
            self.buffers.added -= count
        elif count:
            self.commit()
            self.cache.crop(-count)

    def commit(self) -> None:
        buffers, self.buffers = self.buffers, None
        if buffers is not None:
            buffers.commit()

    def close(self) -> None:
        self.commit()
        for layer in self._windows:
            layer.crop(0)
            layer.record_past = False

    def _on_plan(
        self,
        tokens: Tensor,
        wanted: int,
        run: Callable[[RecordedStep, CacheBuffers], Tensor | None],
    ) -> Tensor | None:
        model, plans = self.model, self.plans
        if plans is None or not may_replay() or hooks_of(model) or has_replaced_forward(model):
            return None
        key = self._key(tokens, wanted)
        with plans.lock:
            if not self.is_checked:
                plans.forget_if_changed(model)
                self.is_checked = True
            if (step := plans.take(key)) is None:
                return None
            with suppress(Outdated):
                return run(step, self._with_room(tokens.shape[1]))
            del plans.steps[key]
        return None

    def _key(self, tokens: Tensor, wanted: int) -> Hashable:
        count = tokens.shape[1]
        if count not in self._keys:
            with suppress(Unreplayable):  # the forward pass will say why
                if call := DecodingCall.of(self._arguments(tokens, wanted)):
                    self._keys[count] = call.key
        return self._keys.get(count)

    def _with_room(self, count: int) -> CacheBuffers:
        if self.buffers is None or self.buffers.added + count > self.buffers.room:
            self.commit()
            self.buffers = CacheBuffers(self.cache, ROOM, self._padding(ROOM))
        return self.buffers

    def _padding(self, count: int) -> Tensor | None:
        return None if self.padding is None else F.pad(self.padding, (0, self.fed + count), value=1)

    def _tensors(self, tokens: Tensor) -> dict[str, Tensor]:
        if self.positions is None:
            return {"input_ids": tokens}
        steps = torch.arange(1, tokens.shape[1] + 1, dtype=self.positions.dtype) + self.fed
        return {"input_ids": tokens, "position_ids": self.positions[..., -1:] + steps}

    def _arguments(self, tokens: Tensor, wanted: int) -> dict[str, Any]:
        arguments = self.settings | self._tensors(tokens.clone())
        if "logits_to_keep" in arguments:
            arguments["logits_to_keep"] = wanted
        if self.padding is not None:
            arguments["attention_mask"] = self._padding(tokens.shape[1])
        return arguments | {CACHE: self.cache, "return_dict": True}
