"""The half of a tape that `kernels/cpu/tape` implements."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from coquant._compat.pytorch import OpOverload, is_profiling, schema_of

NAMESPACE = "coquant_cpu"
_ops = getattr(torch.ops, NAMESPACE)


class NativeTape:
    """While a thread records, our kernels and the steps below both run and join the tape."""

    def __init__(self) -> None:
        self.handle: Tensor = _ops.new_tape.default()

    def set_recording(self, on: bool) -> None:
        _ops.set_recording.default(self.handle if on else None)

    def size(self) -> int:
        return _ops.size.default(self.handle)

    # Memory. A buffer is reused once its tensor has died; an alias does not keep it alive.
    def buffer_like(self, like: Tensor) -> Tensor:
        return _ops.buffer_like.default(self.handle, like)

    def alias(self, tensor: Tensor) -> Tensor:
        return _ops.alias.default(self.handle, tensor)

    def owns(self, tensor: Tensor) -> bool:
        return _ops.owns.default(self.handle, tensor)

    def note_write(self) -> None:
        _ops.note_write.default()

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
        with torch.inference_mode():  # here and in `replay`, so that the call skips autograd
            _ops.call.default(self.handle, schema.name, schema.overload_name, **vars(spelling))
        return True

    def write_last(self, history: Tensor, rows: Tensor) -> None:
        _ops.write_last.default(history, rows)

    # Replaying.
    def add_input(self, placeholder: Tensor, value: Tensor | None) -> None:
        _ops.add_input.default(self.handle, placeholder, value)

    def lengthen(self, histories: list[Tensor]) -> list[Tensor]:
        return _ops.lengthen.default(histories)

    def bind(self, inputs: list[Tensor | None]) -> None:
        _ops.bind.default(self.handle, inputs)

    def replay(self, first: int, stop: int) -> None:
        with torch.inference_mode():
            _ops.replay.default(self.handle, first, stop, is_profiling())

    def unbind(self) -> None:
        _ops.unbind.default(self.handle)


@dataclass
class _Spelling:
    """Arguments as `kernels/cpu/tape/aten_call.h` takes them."""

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
