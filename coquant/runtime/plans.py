"""A model's plans: when to record one, and when it no longer holds."""

import threading
import warnings
from collections.abc import Hashable
from contextlib import suppress

from torch import nn

from coquant.cache.interface import float_cache_attention
from coquant.models.mixin import own_forward
from coquant.runtime.replay.cache import CacheBuffers
from coquant.runtime.replay.call import DecodingCall
from coquant.runtime.replay.errors import Outdated, Unreplayable
from coquant.runtime.replay.step import RecordedStep
from coquant.runtime.snapshot import Snapshot
from coquant.runtime.user_code import user_hook, user_module

SWITCH = "COQUANT_FAST_PATH"
# A plan keeps its step's buffers. Past either limit, the one that has waited longest goes.
MOST_PLANS = 64
MOST_TOKENS = 1024
# Recordings are paid for with credit, which counts eager steps. A replay saves about one, and an
# eager step grants a little, so that recording in vain costs an eighth more time at worst.
RECORDING_COST = 24.0
MOST_CREDIT = 9 * RECORDING_COST
EAGER_CREDIT = 1 / 8


class Plans:
    def __init__(self) -> None:
        self.lock = threading.RLock()  # a plan has one set of buffers, and uses every core
        self.snapshot: Snapshot | None = None
        self.steps: dict[Hashable, RecordedStep] = {}  # the one used last comes last
        self.refusals: dict[Hashable, str] = {}
        self.seen: set[Hashable] = set()  # the steps of several tokens that have come before
        self.credit = MOST_CREDIT
        self.warned: set[str] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Plans, ()  # a plan is bound to this model's memory

    def forget_if_changed(self, model: nn.Module) -> None:
        with self.lock:
            if self.snapshot is not None and not self.snapshot.holds(model):
                self.snapshot = None
                self.steps.clear()
                self.refusals.clear()

    def take(self, key: Hashable) -> RecordedStep | None:
        """The plan for a call that is about to be replayed. The caller holds the lock."""
        if (step := self.steps.pop(key, None)) is not None:
            self.steps[key] = step
            self.credit = min(self.credit + 1, MOST_CREDIT)
        return step

    def run(self, model: nn.Module, call: DecodingCall) -> object | None:
        """The step's output; None the first time that a step of several tokens comes, since it may
        be the end of a prompt. Raises `Unreplayable` for any other step that has to be eager."""
        with self.lock:
            if call.key in self.refusals:
                raise Unreplayable(self.refusals[call.key])
            if call.tokens > 1 and call.key not in self.seen:
                self.seen.add(call.key)
                return None
            step = self._replay(call) or self._record(model, call)
            return step.output(call)

    def _replay(self, call: DecodingCall) -> RecordedStep | None:
        if (step := self.take(call.key)) is None:
            return None
        buffers = CacheBuffers(call.cache, call.tokens, call.padding)
        with suppress(Outdated):
            step.replay(call.tensors, buffers, call.encoder_padding)
            buffers.commit()
            return step
        del self.steps[call.key]
        return None

    def _record(self, model: nn.Module, call: DecodingCall) -> RecordedStep:
        if self.credit < RECORDING_COST:
            self.credit += EAGER_CREDIT
            raise Unreplayable("its steps change too often for now, to repay recording each kind")
        # Taken first, so that a step which changes the model outdates its own plan.
        self.snapshot = self.snapshot or Snapshot(model)
        step = RecordedStep()
        try:
            if reason := user_hook(model) or user_module(model):
                raise Unreplayable(reason)
            self.credit -= RECORDING_COST
            buffers = CacheBuffers(call.cache, call.tokens, call.padding)
            with float_cache_attention(model):
                step.record(own_forward(model), call, buffers)
        except Unreplayable as refusal:
            self.refusals[call.key] = str(refusal)
            raise
        buffers.commit()
        self.steps[call.key] = step
        while len(self.steps) > 1 and self._are_too_many():
            del self.steps[next(iter(self.steps))]
        self.forget_if_changed(model)
        return step

    def _are_too_many(self) -> bool:
        tokens = sum(step.batch * step.tokens for step in self.steps.values())
        return len(self.steps) > MOST_PLANS or tokens > MOST_TOKENS

    def warn_once(self, reason: str) -> None:
        if reason not in self.warned:
            self.warned.add(reason)
            warnings.warn(
                f"This model decodes in eager PyTorch, which is slower, because {reason}. "
                f"Set {SWITCH}=0 to choose that without a warning.",
                stacklevel=2,
            )
