"""A model's tapes: when to record one, and when it no longer holds."""

import threading
import warnings
from collections.abc import Hashable

from torch import nn

from coquant.models.mixin import own_forward
from coquant.runtime.foreign import foreign_hook
from coquant.runtime.snapshot import Snapshot
from coquant.runtime.tape.errors import Untapeable
from coquant.runtime.tape.step import Call, TapedStep

MOST_TAPES = 8  # each keeps a step's buffers; the one that has waited longest goes
FREE_RECORDINGS = 4  # in a row with no replay; each further one waits twice as long as the last
SWITCH = "COQUANT_FAST_PATH"


class Tapes:
    def __init__(self) -> None:
        self.lock = threading.RLock()  # a tape has one set of buffers, and uses every core
        self.snapshot: Snapshot | None = None
        self.steps: dict[Hashable, TapedStep | None] = {}  # None where recording was refused
        self.unrepaid = 0  # recordings since the last replay
        self.calls_to_skip = 0
        self.warned = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Tapes, ()  # a tape is bound to this model's memory

    def forget_if_changed(self, model: nn.Module) -> None:
        with self.lock:
            if self.snapshot is not None and not self.snapshot.holds(model):
                self.snapshot, self.steps = None, {}

    def run(self, model: nn.Module, call: Call) -> object | None:
        """The step's output, or None if it has to run eagerly."""
        with self.lock:
            self.forget_if_changed(model)
            if call.key not in self.steps:
                return self._record(model, call)
            step = self.steps.pop(call.key)
            try:
                output = step and step.replay(call)
            except Exception:  # the eager step raises a bad input's error, and takes any branch
                return None
            self.steps[call.key] = step
            self.unrepaid = self.unrepaid if step is None else 0
            return output

    def _record(self, model: nn.Module, call: Call) -> object | None:
        if self.calls_to_skip:
            self.calls_to_skip -= 1
            return None
        self.unrepaid += 1
        if self.unrepaid > FREE_RECORDINGS:
            self.calls_to_skip = 2 ** min(self.unrepaid - FREE_RECORDINGS, 10)
        if len(self.steps) >= MOST_TAPES:
            del self.steps[next(iter(self.steps))]
        # Taken first, so that a step which changes the model outdates its own tape.
        self.snapshot = self.snapshot or Snapshot(model)
        forward = own_forward(model)
        try:
            if hook := foreign_hook(model):
                raise Untapeable(hook)
            step = TapedStep(call)
            output = step.record(forward, call)
        except Untapeable as refusal:
            reason = str(refusal)
            output = None
        except Exception as error:
            reason = f"recording it raised {error!r}"
            output = forward(**call.arguments)  # which raises too if the input is at fault
        else:
            self.steps[call.key] = step
            return output
        self.steps[call.key] = None
        self._warn_once(reason)
        return output

    def _warn_once(self, reason: str) -> None:
        if not self.warned:
            self.warned = True
            warnings.warn(
                f"This model decodes in eager PyTorch, which is slower, because {reason}. "
                f"Set {SWITCH}=0 to choose that without a warning.",
                stacklevel=2,
            )
