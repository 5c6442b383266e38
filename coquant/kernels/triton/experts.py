"""One matrix of every expert of a layer, in one launch. Each row of the input names its expert, and
its programs look that up in a table of addresses, so the host never learns which experts run."""

import struct
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from coquant.formats.packing import high_stored_bits
from coquant.kernels.packed_linear import PackedLinear
from coquant.kernels.triton import launching
from coquant.kernels.triton.launching import alignment, dense, launch
from coquant.kernels.triton.product import ONE_TOKEN, scaled_sums
from coquant.kernels.triton.projection import run_stage, stages
from coquant.kernels.triton.words import FORMATS, STEPS, format_number

FIELDS = tl.constexpr(15)
CHANNELS, ORDER, REFLECTOR, REFLECTOR_SCALES, SIGNS = (tl.constexpr(n) for n in range(5))
LOW_CODES, HIGH_CODES, SCALES, HIGH, RANK = (tl.constexpr(n) for n in range(5, 10))
LOW_BITS, HIGH_BITS, CLIP, STORED_LOW, STORED_HIGH = (tl.constexpr(n) for n in range(10, 15))


class Table(NamedTuple):
    """It holds addresses and not tensors, so it is good only while the weights stay as they are."""

    entries: Tensor  # int64 [experts, FIELDS]; an absent tensor's address is 0
    outputs: int
    reflects: bool
    unit: int  # divides every low and high width

    @classmethod
    def of(cls, linears: list[PackedLinear]) -> "Table | None":
        """None unless the kernels can read each tensor where it lies."""
        parts = [(*linear.transform[:5], *linear.codes[:3]) for linear in linears]
        tensors = [tensor for each in parts for tensor in each if isinstance(tensor, Tensor)]
        device, width = tensors[0].device, linears[0].transform.width
        if not all(
            t.device == device and t.is_contiguous() and t.data_ptr() % 16 == 0 for t in tensors
        ):
            return None
        entries = [
            [*(t.data_ptr() if isinstance(t, Tensor) else 0 for t in each), *_numbers(linear)]
            for each, linear in zip(parts, linears, strict=True)
        ]
        return cls(
            torch.tensor(entries, dtype=torch.int64, device=device),
            linears[0].codes.scales.shape[1],
            any(linear.transform.reflector is not None for linear in linears),
            min(4, alignment(width, *(linear.transform.high for linear in linears))),
        )

    def multiply(self, x: Tensor, experts: Tensor) -> Tensor:
        """`[rows, width]`, with an expert for each row. A row of no expert gives zeros."""
        return routed_linear(x, experts.long(), *self)


def _numbers(linear: PackedLinear) -> tuple[int, ...]:
    reflector, high = linear.transform.reflector, linear.transform.high
    grids = linear.reply_grids or linear.grids  # tokens in a flat list count as a reply
    (clip,) = struct.unpack("i", struct.pack("f", grids.clip))
    low_codes, high_codes, _, stored_bits = linear.codes
    low_format = format_number(low_codes, stored_bits)
    high_format = format_number(high_codes, high_stored_bits(high_codes, high))
    rank = 0 if reflector is None else len(reflector)
    return high, rank, grids.low_bits, grids.high_bits, clip, low_format, high_format


def launch_routed(
    x: Tensor, experts: Tensor, entries: Tensor, outputs: int, reflects: bool, unit: int
) -> Tensor:
    (rows, width), target = x.shape, launching.target_of(x.device)
    routing = dense(experts, "experts", torch.int64, rows), entries, len(entries)
    codes = x.new_empty(x.shape, dtype=torch.int8)
    steps = x.new_empty((rows, 2), dtype=torch.float32)
    scratch = x.new_empty((rows, 2, width), dtype=torch.float32)
    for stage, tile, sharers in stages(width, width if reflects else 0, 1):
        launch(
            routed_quantize_kernel,
            (tile,),
            (rows, sharers),
            *(*routing, x.contiguous(), scratch, codes, steps, width),
            STAGE=stage,
            BF16=target.ptx and target.cores,
        )
    out = x.new_empty((rows, outputs))
    launch(
        routed_product_kernel,
        ONE_TOKEN[:1] if target.warp == 32 else ONE_TOKEN[1:],
        (rows, launching.blocks(outputs, 16)),
        *(*routing, codes, steps, out, width // unit, outputs),
        ALIGN=unit,
        PTX=target.ptx,
    )
    return out


# An operator, and so opaque to Inductor, which cannot follow addresses.
routed_linear = torch.library.custom_op(
    "coquant_triton::routed_linear", launch_routed, mutates_args=()
)


@routed_linear.register_fake
def _(x: Tensor, _experts: Tensor, _entries: Tensor, outputs: int, *_: object) -> Tensor:
    return x.new_empty((x.shape[0], outputs))


@triton.jit
def _number(entry_ptr: tl.tensor, FIELD: tl.constexpr) -> tl.tensor:
    return tl.load(entry_ptr + FIELD).to(tl.int32)


@triton.jit
def _pointer(entry_ptr: tl.tensor, FIELD: tl.constexpr, TYPE: tl.constexpr) -> tl.tensor:
    return tl.multiple_of(tl.load(entry_ptr + FIELD).to(tl.pointer_type(TYPE)), 16)


@triton.jit(do_not_specialize=["count"])
def routed_quantize_kernel(
    experts_ptr: tl.tensor,
    entries_ptr: tl.tensor,
    count: tl.tensor,
    x_ptr: tl.tensor,
    scratch_ptr: tl.tensor,
    codes_ptr: tl.tensor,
    steps_ptr: tl.tensor,
    width: tl.tensor,
    STAGE: tl.constexpr,
    BF16: tl.constexpr,
    BLOCK_M: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    expert = tl.load(experts_ptr + row)
    if (expert >= 0) & (expert < count):
        entry = entries_ptr + expert * FIELDS
        run_stage(
            x_ptr,
            None,
            None,
            _pointer(entry, CHANNELS, tl.float32),
            _pointer(entry, ORDER, tl.int32),
            _pointer(entry, REFLECTOR, tl.int8),
            _pointer(entry, REFLECTOR_SCALES, tl.float32),
            _pointer(entry, SIGNS, tl.int8),
            scratch_ptr,
            codes_ptr,
            steps_ptr,
            row,
            1,
            width,
            _number(entry, HIGH),
            _number(entry, RANK),
            _number(entry, LOW_BITS),
            _number(entry, HIGH_BITS),
            _number(entry, CLIP).to(tl.float32, bitcast=True),
            0.0,
            STAGE,
            BF16,
            BLOCK_M,
        )


@triton.jit(do_not_specialize=["count"])
def routed_product_kernel(
    experts_ptr: tl.tensor,
    entries_ptr: tl.tensor,
    count: tl.tensor,
    codes_ptr: tl.tensor,
    steps_ptr: tl.tensor,
    out_ptr: tl.tensor,
    width_units: tl.tensor,
    outputs: tl.tensor,
    ALIGN: tl.constexpr,
    PTX: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    """Holds a loop for every format, since experts may differ in theirs."""
    row, n = tl.program_id(0).to(tl.int64), tl.program_id(1) * 16 + tl.arange(0, 16)[:, None]
    expert, width, y = (
        tl.load(experts_ptr + row),
        width_units * ALIGN,
        tl.zeros([16, 1], tl.float32),
    )
    if (expert >= 0) & (expert < count):
        entry = entries_ptr + expert * FIELDS
        scales_ptr, high = _pointer(entry, SCALES, tl.float32), _number(entry, HIGH)
        for is_high in range(2):
            start, size = is_high * (width - high), tl.where(is_high == 1, high, width - high)
            pointers = (
                codes_ptr + row * width + start,
                steps_ptr + 2 * row + is_high,
                _pointer(entry + is_high, LOW_CODES, tl.uint8),
                scales_ptr + is_high * outputs,
            )
            stored = _number(entry + is_high, STORED_LOW)
            for bits in tl.static_range(FORMATS):
                if STEPS[bits] > 0:  # noqa: SIM102 - known when compiling
                    if stored == bits:
                        y += scaled_sums(
                            *pointers, 0, 1, size, outputs, bits, ALIGN, PTX, 1, 16, 0, THREADS
                        )
        y += tl.load(scales_ptr + 2 * outputs + n, n < outputs)
    tl.store(out_ptr + row * outputs + n, y, n < outputs)
