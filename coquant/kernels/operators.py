"""Declares the `torch.ops.coquant` operators, and picks what runs them on each device."""

import ast
import functools
import importlib
import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from coquant.formats.cache_layout import row_bytes
from coquant.kernels import cache_reference, reference
from coquant.kernels.cpu.build import backend

ops = torch.ops.coquant
Implementation = Callable[..., object]
_LIBRARY = torch.library.Library("coquant", "FRAGMENT")


def expand_linear(x: Tensor, bias: Tensor | None, *operands: object) -> Tensor:
    """What `linear` means. It is one operator so that an eager call pays for one dispatch."""
    *quantizer, low_codes, high_codes, scales, stored_bits, _site_id = operands
    *_, high, _low_bits, _high_bits, _clip = quantizer
    codes, token_scales = ops.project_quantize.default(x, *quantizer)
    return ops.product.default(
        codes, token_scales, [low_codes], [high_codes], [scales], [bias], high, stored_bits, x.dtype
    )


def _fake_project_quantize(x: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    scales = x.new_empty((*x.shape[:-1], 2), dtype=torch.float32)
    return x.new_empty(x.shape, dtype=torch.int8), scales


def _fake_product(
    codes: Tensor,
    _token_scales: Tensor,
    _low_codes: object,
    _high_codes: object,
    scales: list[Tensor],
    _biases: object,
    _high: int,
    _stored_bits: int,
    dtype: torch.dtype,
) -> Tensor:
    return codes.new_empty((*codes.shape[:-1], sum(s.shape[1] for s in scales)), dtype=dtype)


def _fake_embedding(indices: Tensor, channels: Tensor, *operands: object) -> Tensor:
    *_, dtype = operands
    assert isinstance(dtype, torch.dtype)
    return channels.new_empty((*indices.shape, channels.shape[1]), dtype=dtype)


def _fake_pack_cache(
    x: Tensor, _mean: Tensor, _basis: Tensor, high: int, bits: int, *_: object
) -> Tensor:
    return x.new_empty((*x.shape[:-1], row_bytes(x.shape[-1], high, bits)), dtype=torch.uint8)


def _fake_attention(
    query: Tensor,
    _keys: Tensor,
    _values: Tensor,
    _mask: Tensor | None,
    _key_mean: Tensor,
    _key_basis: Tensor,
    value_mean: Tensor,
    *_: object,
) -> Tensor:
    batch, heads, queries, _width = query.shape
    return query.new_empty((batch, queries, heads, value_mean.shape[1]))


def _fake_cache_attention(query: Tensor, _keys: Tensor, values: Tensor, *rest: Any) -> Tensor:
    _mask, _lengths, _window, _key_mean, _key_basis, value_mean, *_ = rest
    batch, heads, queries, _width = query.shape
    width = (values if value_mean is None else value_mean).shape[-1]
    return query.new_empty((batch, queries, heads, width))


@functools.cache
def triton_kernels() -> ModuleType | None:
    """The module of Triton operators or, with one warning, None."""
    if importlib.util.find_spec("triton"):
        return importlib.import_module("coquant.kernels.triton.operators")
    warnings.warn(
        "coquant is running its slow PyTorch reference on CUDA because Triton is missing: "
        "pip install triton.",
        stacklevel=2,
    )
    return None


@functools.cache
def gpu_kernels(device: torch.device) -> ModuleType | None:
    """The Triton operators, if they run on `device`."""
    if device.type in ("cpu", "meta"):
        return None
    if device.type != "cuda":
        warnings.warn(
            f"coquant is running its slow PyTorch reference on {device}, for which it has no "
            "kernels. It has them for the CPU.",
            stacklevel=2,
        )
        return None
    if torch.version.hip is None and torch.cuda.get_device_capability(device) < (7, 5):
        warnings.warn(
            f"coquant is running its slow PyTorch reference on {device}, which is older than "
            "Turing (sm_75).",
            stacklevel=2,
        )
        return None
    return triton_kernels()


def _is_on_cpu(operands: object) -> bool:
    """A tensor elsewhere would bring the call back to Python for ever; the reference refuses it."""
    if isinstance(operands, list | tuple):
        return all(map(_is_on_cpu, operands))
    return not isinstance(operands, Tensor) or operands.is_cpu


def _dispatch(name: str, definition: Implementation) -> Implementation:
    def run(x: Tensor, *args: object) -> object:
        # Loading the C++ library registers it for the CPU, so later calls never come here.
        if x.is_cpu and _is_on_cpu(args) and backend() != "reference":
            return getattr(ops, name).default(x, *args)
        if kernel := getattr(gpu_kernels(x.device), name, None):
            return kernel(x, *args)
        with torch.no_grad(), torch.autocast(x.device.type, enabled=False):
            return definition(x, *args)

    return run


def register(
    library: torch.library.Library, schema: str, run: Implementation, fake: Implementation
) -> None:
    name = library.define(schema, tags=(torch.Tag.pt2_compliant_tag, torch.Tag.flexible_layout))
    library.impl(name, run, "CompositeExplicitAutograd")
    # Rounding has no gradient: the operators are invisible to autograd.
    library.impl(name, torch.library.fallthrough_kernel, "Autograd")
    torch.library.register_fake(f"{library.ns}::{name}", fake, lib=library)


def _register() -> None:
    lines = Path(__file__).with_name("schemas.def").read_text().splitlines()
    schemas = ast.literal_eval(f"[{''.join(s for s in lines if not s.startswith('//'))}]")
    implementations: dict[str, tuple[Implementation, Implementation]] = {
        "project_quantize": (reference.project_quantize, _fake_project_quantize),
        "product": (reference.product, _fake_product),
        "linear": (expand_linear, expand_linear),
        "embedding": (reference.embedding, _fake_embedding),
        "pack_cache": (reference.pack_cache, _fake_pack_cache),
        "attention": (reference.attention, _fake_attention),
        "write_cache": (cache_reference.write_cache, lambda *_: None),
        "cache_attention": (cache_reference.cache_attention, _fake_cache_attention),
    }
    for schema in schemas:
        definition, fake = implementations[name := schema.partition("(")[0]]
        register(_LIBRARY, schema, _dispatch(name, definition), fake)


_register()
