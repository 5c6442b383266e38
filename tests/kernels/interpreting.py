"""What Triton's interpreter lacks to run NVIDIA's form of the kernels: three instructions, written
here from the PTX manual's definitions, and products of bf16."""

import numpy as np
import triton.language as tl
from triton.runtime.interpreter import InterpretedFunction, InterpreterBuilder, TensorHandle


def pieces(words, dtype):
    return np.ascontiguousarray(words)[..., None].view(dtype)


def prmt(a, b, selector):
    """A nibble's low three bits pick a byte. Its top bit asks for that byte's sign instead."""
    nibbles = selector[..., None] >> np.arange(0, 16, 4, dtype=np.uint32) & 15
    both = np.concatenate([pieces(a, np.int8), pieces(b, np.int8)], -1)
    picked = np.take_along_axis(both, nibbles & 7, -1)
    return np.where(nibbles & 8, picked >> 7, picked).view(np.uint32)[..., 0]


def dp4a(a, b, c):
    return c + (pieces(a, np.int8).astype(np.int32) * pieces(b, np.int8)).sum(-1, dtype=np.int32)


def on_grid(*words):
    x, bias, span, offset = (pieces(word, np.float16) for word in words)
    exact = (x - bias).astype(np.float64) * span + offset
    return exact.astype(np.float16).view(np.uint32)[..., 0]


INSTRUCTIONS = {
    "prmt.b32 $0, $1, $2, $3;": (prmt, tl.uint32),
    "dp4a.s32.s32 $0, $1, $2, $3;": (dp4a, tl.int32),
    "{ .reg .b32 f; sub.f16x2 f, $1, $2; fma.rn.f16x2 $0, f, $3, $4; }": (on_grid, tl.uint32),
}


class Results(list):
    get_result = list.__getitem__


def inline_asm(_builder, code, _constraints, operands, *_):
    run, dtype = INSTRUCTIONS[code]
    return Results([TensorHandle(run(*(operand.data for operand in operands)), dtype)])


def widened(operand):
    if operand.dtype != tl.bfloat16:
        return operand
    return TensorHandle((operand.data.astype(np.uint32) << 16).view(np.float32), tl.float32)


def complete_the_interpreter():
    dot = InterpreterBuilder.create_dot
    InterpreterBuilder.create_dot = lambda self, a, b, *rest: dot(
        self, *map(widened, (a, b)), *rest
    )
    InterpreterBuilder.create_inline_asm = inline_asm
    call, prepared = InterpretedFunction.__call__, set()

    def call_prepared(self, *args, **kwargs):
        """Each call would patch the whole language again, which takes most of a test's time."""
        if self.fn.__module__ in prepared:
            return self.rewrite()(*args, **kwargs)
        prepared.add(self.fn.__module__)
        return call(self, *args, **kwargs)

    InterpretedFunction.__call__ = call_prepared
