"""The half of a plan that `kernels/cpu/replay` implements."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from coquant._compat.pytorch import OpOverload, is_profiling, schema_of

_ops = torch.ops.coquant_cpu


class Sampling(NamedTuple):
    """How a token is picked from logits. `kernels/cpu/replay/sampler.h` defines it."""

    banned: Sequence[int] = ()
    draws: bool = False  # or else it takes the likeliest
    temperature: float = 1.0
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0


class Ending(NamedTuple):
    """When native decoding returns to Python."""

    most: int  # tokens
    finished: Tensor  # bool [batch]: the sequences that get only `pad`
    ends: Sequence[int]  # the tokens that end a sequence
    pad: int


def sample(logits: Tensor, sampling: Sampling) -> Tensor:
    """`[batch, vocabulary]` -> `[batch, 1]`."""
    with torch.inference_mode():  # here and below, so that ATen calls skip autograd
        tokens = _ops.sample.default(logits, *sampling)
    return tokens.clone()


def reserve(caches: list[Tensor], tokens: int) -> list[Tensor]:
    """Each tensor of keys or values, followed by rows that nobody else can see."""
    return _ops.reserve.default(caches, tokens) if caches else []


def quantize(operands: Sequence[object], silu: Tensor | None) -> tuple[Tensor, Tensor]:
    """Takes the operands of `project_quantize`, and rounds after each step of its prologue."""
    return _ops.quantize.default(*operands, True, silu)


@functools.cache
def has_atens_mean(width: int) -> bool:
    """Whether the step `mean` adds up rows of this width in the order of this torch on this CPU."""
    rows = torch.randn(64, width, dtype=torch.float32, generator=torch.Generator().manual_seed(0))
    native = rows.new_empty(len(rows))
    _ops.mean.default(native, rows)
    return torch.equal(native, rows.mean(-1))


class NativePlan:
    """While a thread records, our kernels and the steps below both run and join the plan."""

    def __init__(self) -> None:
        self.handle: Tensor = _ops.new_plan.default()

    @contextmanager
    def recording(self, on: bool = True) -> Iterator[None]:
        """With `on` off, it is a pause in a recording."""
        _ops.set_recording.default(self.handle if on else None)
        try:
            yield
        finally:
            _ops.set_recording.default(None if on else self.handle)

    def size(self) -> int:
        return _ops.size.default(self.handle)

    # Memory. A buffer is reused once its tensor has died; an alias does not keep it alive.
    def buffer_like(self, like: Tensor) -> Tensor:
        return _ops.buffer_like.default(self.handle, like)

    def alias(self, tensor: Tensor) -> Tensor:
        return _ops.alias.default(self.handle, tensor)

    # Steps. One that returns False has done nothing.
    def copy(self, out: Tensor, source: object) -> None:
        _ops.copy.default(out, source)

    def arithmetic(self, name: str, out: Tensor, a: Tensor, b: object) -> bool:
        return _ops.arithmetic.default(name, out, a, b)

    def add(self, out: Tensor, a: Tensor, b: Tensor, alpha: float) -> None:
        _ops.add_or_power.default(self.handle, out, a, b, alpha)

    def power(self, out: Tensor, base: Tensor, exponent: float) -> None:
        _ops.add_or_power.default(self.handle, out, base, None, exponent)

    def call(self, operator: OpOverload, values: Sequence[object]) -> bool:
        """An `out` overload of ATen's, with all its arguments."""
        schema, spelling = schema_of(operator), _Spelling()
        for argument, value in zip(schema.arguments, values, strict=True):
            if not spelling.add(str(argument.real_type), value, argument.is_out):
                return False
        with torch.inference_mode():
            _ops.call.default(self.handle, schema.name, schema.overload_name, **vars(spelling))
        return True

    def has_atens_mean(self, width: int) -> bool:
        with self.recording(False):
            return has_atens_mean(width)

    def mean(self, out: Tensor, x: Tensor) -> None:
        _ops.mean.default(out, x)

    def look_up(self, out: Tensor, x: Tensor, table: Tensor) -> None:
        _ops.look_up.default(out, x, table)

    # Replaying.
    def add_input(self, placeholder: Tensor, value: Tensor | None) -> None:
        _ops.add_input.default(self.handle, placeholder, value)

    def bind(self, inputs: list[Tensor | None]) -> bool:
        """False if a tensor that the steps read has moved."""
        return _ops.bind.default(self.handle, inputs)

    def replay(self, first: int, stop: int) -> None:
        with torch.inference_mode():
            _ops.replay.default(self.handle, first, stop, is_profiling())

    def decode(
        self, ids: Tensor, logits: Tensor, counters: list[Tensor], how: Sampling, ending: Ending
    ) -> Tensor:
        """Replays every step, picks the next `ids` from `logits`, adds one to the `counters`, and
        goes on so for a while. Returns the tokens `[batch, count]`."""
        with torch.inference_mode():
            return _ops.decode.default(
                self.handle, ids, logits, counters, *ending, is_profiling(), *how
            )

    def unbind(self) -> None:
        _ops.unbind.default(self.handle)


@dataclass
class _Spelling:
    """Arguments as `kernels/cpu/replay/aten_call.h` takes them."""

    kinds: str = ""
    tensors: list[Tensor] = field(default_factory=list)
    integers: list[int] = field(default_factory=list)
    floats: list[float] = field(default_factory=list)
    strings: list[str] = field(default_factory=list)

    def add(self, kind: str, value: object, is_out: bool) -> bool:
        """False for what torch's stable interface cannot pass, such as a Scalar."""
        if kind.startswith("Optional["):
            self.kinds += "n" if value is None else "?"
            return value is None or self.add(kind.removeprefix("Optional[")[:-1], value, is_out)
        match kind, value:
            case "Tensor", Tensor() as tensor:
                self.kinds += "o" if is_out else "t"
                self.tensors.append(tensor)
            case "int" | "SymInt" | "bool", int(integer):
                self.kinds += "i"
                self.integers.append(int(integer))
            case "float", int(number) | float(number):
                self.kinds += "f"
                self.floats.append(number)
            case "str", str(text):
                self.kinds += "s"
                self.strings.append(text)
            case "List[int]" | "List[SymInt]", list(items):
                self.kinds += "l"
                self.integers += len(items), *items
            case _:
                return False
        return True
