"""Counts a model's bytes."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor, nn

from coquant.cache.codec import CacheCodec
from coquant.models.install import Packed
from coquant.models.linears import LINEAR_TYPES
from coquant.tensor import SubspaceQuantizedTensor
from coquant.tensor.subspace_tensor import SITE_TENSORS

_BLOCK_KINDS = ("low codes", "high codes", "scales", "transforms", "cache transforms")


@dataclass(frozen=True)
class Footprint:
    """Every stored byte, counted once. Print it for a table."""

    bytes_by_kind: dict[str, int]
    bits_per_weight: float  # the whole model's bytes, over the float model's parameters
    block_bits_per_weight: float | None  # the blocks' packed linears, with all their transforms
    code_bits_per_weight: float | None  # the same, codes alone
    cache_bytes_per_token: int | None
    left_in_float: dict[str, str]  # module -> why

    @property
    def total_bytes(self) -> int:
        return sum(self.bytes_by_kind.values())

    def __str__(self) -> str:
        sizes = {**self.bytes_by_kind, "total": self.total_bytes}
        lines = [f"{kind:<28}{size / 1e6:>12,.2f} MB" for kind, size in sizes.items()]
        rates = {
            "whole model": self.bits_per_weight,
            "packed block weights": self.block_bits_per_weight,
            "their codes alone": self.code_bits_per_weight,
        }
        lines += [
            f"{name:<28}{bits:>12.2f} bits per weight" for name, bits in rates.items() if bits
        ]
        if self.cache_bytes_per_token:
            lines.append(
                f"{'packed KV cache':<28}{self.cache_bytes_per_token:>12,} bytes per token"
            )
        if self.left_in_float:
            lines.append(f"Left in float: {describe_reasons(self.left_in_float)}")
        return "\n".join(lines)

    __repr__ = __str__


def describe_reasons(reasons: dict[str, str]) -> str:
    """One clause per reason, with layer numbers folded into `*`."""
    groups: dict[str, dict[str, None]] = {}
    for name, reason in reasons.items():
        pattern = ".".join("*" if part.isdigit() else part for part in name.split("."))
        groups.setdefault(reason, {})[pattern] = None
    return "; ".join(f"{', '.join(names)} ({reason})" for reason, names in groups.items()) + "."


def footprint(model: nn.Module) -> Footprint:
    """Bytes by kind, and the true bits per weight, of a quantized or a float model."""
    packed = Packed.of(model)
    ends = [getattr(model, "get_output_embeddings", lambda: None)()]
    ends += [module for module in model.modules() if isinstance(module, nn.Embedding)]
    sizes: dict[object, tuple[str, int]] = {}  # by address, so that what is shared counts once
    counts: dict[int, tuple[str, int]] = {}
    for module in model.modules():
        for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False)):
            is_end = any(module is end for end in ends)
            kind = "embedding and head" if is_end else "float tensors"
            parts = [("cache transforms" if isinstance(module, CacheCodec) else kind, tensor)]
            if isinstance(tensor, SubspaceQuantizedTensor):
                parts = [
                    (kind if is_end else part_kind, part) for part_kind, part in _parts(tensor)
                ]
            if isinstance(tensor, nn.Parameter):
                counts[id(tensor)] = parts[0][0], tensor.numel()
            for part_kind, part in parts:
                address = (part.device, part.data_ptr() or id(part))
                sizes[address] = part_kind, part.numel() * part.element_size()
    by_kind, weights = _totals(sizes.values()), _totals(counts.values())

    def block_bits(kinds: tuple[str, ...]) -> float | None:
        return (
            8 * sum(by_kind[k] for k in kinds) / weights["low codes"]
            if weights["low codes"]
            else None
        )

    rows = [len(codec.key_mean) * sum(codec.row_bytes()) for codec in {*packed.codecs.values()}]
    kinds = (*_BLOCK_KINDS, "embedding and head", "float tensors")
    return Footprint(
        bytes_by_kind={kind: by_kind[kind] for kind in kinds if by_kind[kind]},
        bits_per_weight=8 * by_kind.total() / max(weights.total(), 1),
        block_bits_per_weight=block_bits(_BLOCK_KINDS),
        code_bits_per_weight=block_bits(_BLOCK_KINDS[:2]),
        cache_bytes_per_token=sum(rows) or None,
        left_in_float=_left_in_float(model, packed),
    )


def _parts(weight: SubspaceQuantizedTensor) -> list[tuple[str, Tensor]]:
    parts = [
        ("low codes", weight.low_codes),
        ("high codes", weight.high_codes),
        ("scales", weight.scales),
    ]
    parts += [("transforms", getattr(weight, name)) for name in SITE_TENSORS]
    return [(kind, part) for kind, part in parts if part is not None]


def _totals(pairs: Iterable[tuple[str, int]]) -> Counter[str]:
    totals: Counter[str] = Counter()
    for kind, amount in pairs:
        totals[kind] += amount
    return totals


def _left_in_float(model: nn.Module, packed: Packed) -> dict[str, str]:
    record = getattr(model, "coquant_record", None)
    if record is None:
        return {}
    linears = [name for name, module in model.named_modules() if isinstance(module, LINEAR_TYPES)]
    skipped = {name: "excluded by filter_fn" for name in linears if name not in packed.weights}
    return skipped | record["floats"]
