"""Most CPUs multiply bfloat16 and float16 several times slower than float32. Here a float model's
products are widened a slice at a time, so that no wide copy leaves the CPU's cache."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from coquant._compat.pytorch import UPCASTING, grouped_product
from coquant.kernels import backend

_SLICE = 2**18  # values
_FEW_TOKENS = range(8, 129)  # a sampling step's, for which we have a kernel
_FEATURES = {
    torch.bfloat16: ("avx512_bf16", "amx_bf16", "bf16"),
    torch.float16: ("avx512_fp16", "amx_fp16", "fp16_arith"),
}


def slow_dtypes() -> set[torch.dtype]:
    """Those that this CPU has no instructions to multiply."""
    features = torch.cpu.get_capabilities()
    return {dtype for dtype, names in _FEATURES.items() if not any(map(features.get, names))}


def upcasting(model: nn.Module) -> AbstractContextManager[object]:
    """Inside the block, `model`'s slow products sum in float32, and are then rounded as before."""
    plain = (p for p in model.parameters() if type(p) is nn.Parameter and p.dim() > 1)
    dtypes = {parameter.dtype for parameter in plain}
    slow = dict.fromkeys(_PRODUCTS, slow_dtypes() & dtypes)
    # torch's bfloat16 attention is slow for one token even where the CPU has the instructions.
    slow[F.scaled_dot_product_attention] = (slow_dtypes() | {torch.bfloat16}) & dtypes
    return _Upcasting(slow) if any(slow.values()) and UPCASTING.is_available else nullcontext()


class _Upcasting(TorchFunctionMode):
    def __init__(self, slow: dict[object, set[torch.dtype]]) -> None:
        super().__init__()
        self.slow = slow  # by torch's function

    def __torch_function__(
        self,
        func: Callable[..., object],
        _types: tuple[type, ...],
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs, wide = kwargs or {}, _PRODUCTS.get(func)
        applies = wide and self._are_slow(func, args[:2]) and kwargs.keys() <= _KEYWORDS[wide]
        result = wide(*args, **kwargs) if wide and applies else None
        return func(*args, **kwargs) if result is None else result

    def _are_slow(self, func: object, operands: tuple[object, ...]) -> bool:
        plain = [x for x in operands if isinstance(x, Tensor) and type(x) in (Tensor, nn.Parameter)]
        return (
            len(plain) == 2
            and plain[0].dtype == plain[1].dtype in self.slow[func]
            and all(x.is_cpu and x.numel() for x in plain)
        )


# Each of these returns None for a form that it leaves to torch.


def _linear(x: Tensor, weight: Tensor, /, bias: Tensor | None = None) -> Tensor | None:
    if weight.dim() != 2 or (bias is not None and bias.shape != weight.shape[:1]):
        return None
    if weight.is_contiguous() and x.shape[:-1].numel() in _FEW_TOKENS and _has_kernels(weight):
        return torch.ops.coquant_cpu.bfloat16_linear.default(x, weight, bias)
    wide, width = x.float(), weight.shape[1]
    step = max(_SLICE, x.numel()) // width or 1  # each slice reads all of `x` again
    slices = weight.split(step)
    biases = [None] * len(slices) if bias is None else bias.float().split(step)
    parts = [F.linear(wide, w.float(), b).to(x.dtype) for w, b in zip(slices, biases, strict=True)]
    return torch.cat(parts, -1)


def _has_kernels(operand: Tensor) -> bool:
    is_served = operand.dtype == torch.bfloat16 and not torch.is_grad_enabled()
    return is_served and backend() != "reference"


def _addmm(bias: Tensor, x: Tensor, matrix: Tensor, /) -> Tensor | None:
    return _linear(x, matrix.T, bias)


def _matmul(left: Tensor, right: Tensor, /) -> Tensor | None:
    if right.dim() == 2:
        return _linear(left, right.T)
    if left.dim() != right.dim() or left.dim() < 3 or len(left) != len(right):
        return None
    return _by_batch(torch.matmul, left, right)


def _grouped(
    x: Tensor,
    matrices: Tensor,
    /,
    offs: Tensor | None = None,
    bias: object = None,
    out_dtype: object = None,
) -> Tensor | None:
    """Experts: `offs` is where each one's rows end."""
    if offs is None or bias is not None or out_dtype or x.dim() != 2 or matrices.dim() != 3:
        return None
    *groups, unused = x.tensor_split(offs.tolist())
    parts = [_linear(rows, w.T) for rows, w in zip(groups, matrices, strict=True) if len(rows)]
    return torch.cat([*parts, unused.new_zeros(len(unused), matrices.shape[2])])  # type: ignore[list-item]


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    /,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor | None:
    """One decoding step. Queries that share a head of keys become its rows, and read it once."""
    is_step = query.dim() == key.dim() == 4 and query.shape[2] == 1 and len(query) == len(key)
    if (
        not is_step
        or attn_mask is not None
        or dropout_p
        or is_causal
        or key.shape[1] != value.shape[1]
    ):
        return None
    if not enable_gqa and query.shape[1] != key.shape[1] != 1:
        return None
    rows = query.reshape(len(query), key.shape[1], -1, query.shape[3])
    if _has_kernels(key):
        scaled = rows.float() * (query.shape[3] ** -0.5 if scale is None else scale)
        output = torch.ops.coquant_cpu.bfloat16_attention.default(scaled, key, value).to(key.dtype)
    else:
        output = _by_batch(partial(F.scaled_dot_product_attention, scale=scale), rows, key, value)
    return output.reshape(*query.shape[:3], -1)


def _convolution(
    convolve: Callable[..., Tensor], x: Tensor, weight: Tensor, /, *options: object
) -> Tensor:
    """A tower's first layer, which runs again for each block that is calibrated."""
    wide = (option.float() if isinstance(option, Tensor) else option for option in options)
    return convolve(x.float(), weight.float(), *wide).to(x.dtype)


def _by_batch(product: Callable[..., Tensor], *operands: Tensor) -> Tensor:
    step = max(_SLICE // sum(x[0].numel() for x in operands), 1)
    slices = zip(*(x.split(step) for x in operands), strict=True)
    return torch.cat(
        [product(*map(Tensor.float, operands)).to(operands[0].dtype) for operands in slices]
    )


_PRODUCTS: dict[object, Callable[..., Tensor | None]] = {
    F.linear: _linear,
    torch.addmm: _addmm,
    torch.bmm: _matmul,
    torch.matmul: _matmul,
    Tensor.matmul: _matmul,
    Tensor.__matmul__: _matmul,
    grouped_product: _grouped,
    **{conv: partial(_convolution, conv) for conv in (F.conv1d, F.conv2d, F.conv3d)},
    F.scaled_dot_product_attention: _attention,
}
_KEYWORDS = {wide: inspect.signature(wide).parameters.keys() for wide in _PRODUCTS.values()}
