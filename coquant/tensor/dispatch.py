"""What PyTorch's operators do with a packed weight. Those not named here read it as floats."""

import weakref
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

from coquant._compat.pytorch import (
    DisableTorchFunctionSubclass,
    return_and_correct_aliasing,
    schema_of,
)
from coquant.tensor.read_only import RAW_READS, RAW_WRITES, read_only, refuse_write
from coquant.tensor.subspace_tensor import SITE_TENSORS, WEIGHT_TENSORS, SubspaceQuantizedTensor

aten = torch.ops.aten
implements = SubspaceQuantizedTensor.implements
implements_function = SubspaceQuantizedTensor.implements_torch_function


def _floats(value: object) -> Any:
    return value.dequantize() if isinstance(value, SubspaceQuantizedTensor) else value


@implements(aten.linear.default)
@implements_function(F.linear)
def _linear(_func: object, _types: tuple[type, ...], args: Any, kwargs: Any) -> Tensor:
    def run(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if isinstance(weight, SubspaceQuantizedTensor):
            return weight._packed.multiply(_floats(input), bias)
        return F.linear(_floats(input), weight, _floats(bias))

    return run(*args, **kwargs)


@implements(aten.embedding.default)
def _embedding(_func: object, _types: tuple[type, ...], args: Any, _kwargs: object) -> Tensor:
    weight, indices = args[:2]
    return weight._packed.look_up(indices, weight.float_dtype)


@implements([aten.select.int, aten.index.Tensor])
def _rows(func: Any, _types: tuple[type, ...], args: Any, kwargs: Any) -> Tensor:
    """`weight[i]` and `weight[ids]` unpack only those rows, since a table can be huge."""
    weight, selects = args[0], func is aten.select.int
    if selects and args[1] in (0, -2):
        if not -len(weight) <= args[2] < len(weight):
            raise IndexError(f"Row {args[2]} is outside a weight of {len(weight)} rows.")
        index = torch.full((1,), args[2] % len(weight), device=weight.device)
        row = weight._packed.look_up(index, weight.float_dtype)[0]
        return row if torch.compiler.is_compiling() else read_only(row, weight)
    if not selects and len(args[1]) == 1 and args[1][0].dtype in (torch.int32, torch.int64):
        ids = args[1][0].to(weight.device)
        return weight._packed.look_up(ids.where(ids >= 0, ids + len(weight)), weight.float_dtype)
    return SubspaceQuantizedTensor._on_floats(func, args, kwargs)


@implements_function(list(RAW_READS))
def _raw_read(func: Any, _types: tuple[type, ...], args: Any, kwargs: Any) -> Any:
    values = func(args[0].dequantize(), *args[1:], **kwargs)
    if isinstance(values, np.ndarray):
        values.flags.writeable = False
    return values


@implements_function(Tensor.storage)
def _storage(*_: object) -> NoReturn:
    """safetensors and transformers ask for this before they write a tensor."""
    raise ValueError(
        "A weight packed by coquant is several tensors, and has no storage of its own. Save with "
        "model.save_pretrained(folder), or with torch.save."
    )


@implements_function(list(RAW_WRITES))
def _raw_write(
    func: Callable[..., object],
    _types: tuple[type, ...],
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> object:
    if isinstance(args[0], SubspaceQuantizedTensor):
        refuse_write(func.__name__)
    return func(*map(_floats, args), **kwargs)


@implements([aten.mul_.Tensor, aten.mul_.Scalar, aten.div_.Tensor, aten.div_.Scalar])
@implements([aten.zero_.default, aten.neg_.default])
def _scale(
    func: Callable[..., object],
    _types: tuple[type, ...],
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> Tensor:
    """A row's scales and its product with the mean are all linear in it."""
    weight, *factors = args
    if not isinstance(weight, SubspaceQuantizedTensor):
        return SubspaceQuantizedTensor._on_floats(func, args, kwargs)
    if any(isinstance(f, Tensor) and f.shape[-1:].numel() != 1 for f in factors):
        refuse_write("a factor that differs along a row")
    func(weight.scales.T, *factors)
    return weight


@implements([aten.detach.default, aten.alias.default])
def _alias(func: Any, _types: tuple[type, ...], args: Any, kwargs: Any) -> Tensor:
    # An alias must be an inference tensor exactly if its source is, whatever the mode.
    with torch.inference_mode(args[0].is_inference()):
        alias = args[0]._apply_fn_to_data(lambda tensor: tensor)
    alias.is_alias = True
    return return_and_correct_aliasing(func, args, kwargs, alias)


@implements_function(Tensor.contiguous)
def _contiguous(_func: object, _types: tuple[type, ...], args: Any, _kwargs: object) -> Tensor:
    return args[0]


@implements(aten.copy_.default)
def _copy(func: Any, _types: tuple[type, ...], args: Any, kwargs: Any) -> Tensor:
    """A copy adopts the source's tensors. That lets a state dict load into a model that was
    quantized with other subspaces."""
    target, source = args[:2]
    is_parameter = isinstance(target, nn.Parameter)
    if not isinstance(target, SubspaceQuantizedTensor):
        if is_parameter:
            raise ValueError(
                "A packed weight does not load into a float parameter. Use coquant.load, or copy "
                "the weight's dequantize()."
            )
        return SubspaceQuantizedTensor._on_floats(func, args, kwargs)
    if getattr(target, "is_alias", False) and not is_parameter:  # the weight would not see it
        if _has_the_values(target, source):  # DistributedDataParallel writes back what it read
            return target
        refuse_write("a copy into its .data or .detach(), only by one into the weight itself")
    _check_replacement(target, source)
    _adopt(target, source.to(target.device))
    target.scales = target.scales.clone()
    return target


def _has_the_values(weight: SubspaceQuantizedTensor, floats: Tensor) -> bool:
    if isinstance(floats, SubspaceQuantizedTensor) or floats.shape != weight.shape:
        return False
    return torch.equal(weight.dequantize(), floats.to(weight.device, weight.dtype))


@implements_function(Tensor.data.__set__)  # type: ignore[attr-defined]
def _set_data(func: Any, _types: tuple[type, ...], args: Any, _kwargs: object) -> None:
    target, source = args
    _check_replacement(target, source)
    with DisableTorchFunctionSubclass():
        func(target, source)  # which moves the dtype and the device, but no attribute
    _adopt(target, source)
    target.float_dtype = source.float_dtype


def _check_replacement(target: Tensor, source: object) -> None:
    if type(target) is not type(source) or target.shape != source.shape:
        refuse_write("values of another kind or shape")


def _adopt(target: SubspaceQuantizedTensor, source: SubspaceQuantizedTensor) -> None:
    for name in (*WEIGHT_TENSORS, *SITE_TENSORS, "site_format"):
        setattr(target, name, getattr(source, name))


# Modules move their weights one at a time; this lets a site's weights find the same moved tensor.
_moved: weakref.WeakValueDictionary[Any, Tensor] = weakref.WeakValueDictionary()


@implements([aten._to_copy.default, aten.to.dtype, aten.to.device, aten.to.dtype_layout])
def _to(func: Any, _types: tuple[type, ...], args: Any, kwargs: Any) -> Tensor:
    weight = args[0]
    options = dict(zip((a.name for a in schema_of(func).arguments), args, strict=False)) | kwargs
    device, dtype = options.get("device") or weight.device, options.get("dtype") or weight.dtype
    if not dtype.is_floating_point:
        raise TypeError(f"A quantized weight can only stand for floats, not {dtype}.")

    may_alias = func is not aten._to_copy.default and not options.get("copy")
    if may_alias and (device, dtype) == (weight.device, weight.dtype):
        return weight

    def move_shared(tensor: Tensor) -> Tensor:
        if tensor.device == device:
            return tensor
        key = StorageWeakRef(tensor.untyped_storage()), tensor.storage_offset(), device
        moved = _moved.get(key)
        return _moved.setdefault(key, tensor.to(device)) if moved is None else moved

    moved = weight._apply_fn_to_data(lambda tensor: tensor.to(device), move_shared, dtype)
    moved.scales = moved.scales.clone()  # scaling the one must not scale the other
    return moved
