"""The packed KV cache in vLLM's pages: our attention over a block table.

A slot holds one token: each head's packed key, then its packed value. For every step, the slots
that a request can see are gathered, still packed, and handed to the library's operator.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from vllm.config import VllmConfig
from vllm.model_executor.layers.attention import Attention
from vllm.v1.attention.backend import (
    AttentionBackend,
    AttentionImpl,
    AttentionMetadataBuilder,
    AttentionType,
    CommonAttentionMetadata,
)
from vllm.v1.kv_cache_interface import AttentionSpec, KVCacheLayout

from coquant.cache.codec import CacheCodec

GROUP_TOKENS = 2**16  # the most history that is gathered at once, unless one request has more
MASK_ENTRIES = 2**24  # the most in one mask, since vLLM leaves no memory aside for masks


class Slots(NamedTuple):
    """Places in a layer's cache. They need two indices, because vLLM pads the smaller pages of a
    model whose layers differ in size."""

    page: Tensor
    offset: Tensor


@dataclass
class Group:
    """Requests that one call of the operator serves."""

    tokens: Tensor  # [requests, queries]: their rows in the step's batch
    slots: Slots  # [requests, history]
    asking: Tensor  # [requests, queries]: the queries' positions
    seen: Tensor  # [requests, history]: the history's positions
    window: int | None

    def pieces(self) -> Iterable[tuple[Tensor, Tensor]]:
        """Some queries of every request at a time: their rows, and their mask."""
        size = max(1, MASK_ENTRIES // self.seen.numel())
        if size >= self.asking.shape[1]:
            return [(self.tokens, self._whole_mask)]
        masks = map(self._mask, self.asking.split(size, 1))
        return zip(self.tokens.split(size, 1), masks, strict=True)

    @cached_property
    def _whole_mask(self) -> Tensor:
        return self._mask(self.asking)

    def _mask(self, asking: Tensor) -> Tensor:
        """`[requests, 1, queries, history]`."""
        asking, seen = asking[:, None, :, None], self.seen[:, None, None, :]
        return (seen <= asking) & (seen > asking - self.window) if self.window else seen <= asking


@dataclass
class Step:
    new_slots: Slots  # [tokens]: where the new tokens go
    block_table: Tensor
    block_size: int
    starts: list[int]  # of each request's rows in the batch, and their end
    lengths: list[int]  # of each request, new tokens included
    groups: dict[int | None, list[Group]]  # by sliding window; the layers of a step share them

    def groups_for(self, window: int | None) -> list[Group]:
        if window not in self.groups:
            self.groups[window] = [self._group(each, window) for each in self._alike(window)]
        return self.groups[window]

    def _queries(self, request: int) -> int:
        return self.starts[request + 1] - self.starts[request]

    def _history(self, request: int, window: int | None) -> int:
        length = self.lengths[request]
        return min(length, window + self._queries(request) - 1) if window else length

    def _alike(self, window: int | None) -> list[list[int]]:
        """Requests with as many queries, and histories that padding would at most double."""
        kinds = defaultdict(list)
        for request, length in enumerate(self.lengths):
            if length and (queries := self._queries(request)):
                kinds[queries, self._history(request, window).bit_length()].append(request)
        groups = []
        for (_, bits), requests in kinds.items():
            size = max(GROUP_TOKENS >> bits, 1)
            groups += [requests[first : first + size] for first in range(0, len(requests), size)]
        return groups

    def _group(self, requests: list[int], window: int | None) -> Group:
        device = self.block_table.device
        histories = [self._history(request, window) for request in requests]
        queries = torch.arange(self._queries(requests[0]), device=device)

        def column(values: list[int]) -> Tensor:
            return torch.tensor(values, device=device)[:, None]

        lengths = column([self.lengths[request] for request in requests])
        asking = lengths - len(queries) + queries
        seen = lengths - column(histories) + torch.arange(max(histories), device=device)
        # Padding repeats the request's last token: another's stale slot could hold a NaN.
        positions = seen.minimum(lengths - 1)
        pages = self.block_table[column(requests), positions // self.block_size].long()
        tokens = column([self.starts[request] for request in requests]) + queries
        return Group(tokens, Slots(pages, positions % self.block_size), asking, seen, window)


class StepBuilder(AttentionMetadataBuilder[Step]):
    def __init__(
        self,
        kv_cache_spec: AttentionSpec,
        layer_names: list[str],
        vllm_config: VllmConfig,
        device: torch.device,
    ) -> None:
        super().__init__(kv_cache_spec, layer_names, vllm_config, device)

    def build(
        self,
        common_prefix_len: int,
        common_attn_metadata: CommonAttentionMetadata,
        fast_build: bool = False,
    ) -> Step:
        batch = common_attn_metadata
        starts = batch.query_start_loc_cpu[: batch.num_reqs + 1].tolist()
        block_size = self.kv_cache_spec.block_size
        # Padding has slot -1. It goes to page 0, which vLLM gives to no request.
        slots = batch.slot_mapping[: starts[-1]].clamp(min=0)
        return Step(
            new_slots=Slots(slots // block_size, slots % block_size),
            block_table=batch.block_table_tensor,
            block_size=block_size,
            starts=starts,
            lengths=batch.seq_lens[: batch.num_reqs].tolist(),
            groups={},
        )


class PackedAttention(AttentionImpl[Step]):
    def __init__(self, layer: Attention) -> None:
        self.num_heads = layer.num_heads
        self.head_size = layer.head_size
        self.num_kv_heads = layer.num_kv_heads
        self.kv_cache_dtype = layer.kv_cache_dtype
        self.scale = layer.impl.scale
        self.softcap = float(getattr(layer.impl, "logits_soft_cap", None) or 0)

    def forward(
        self,
        layer: Attention,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        kv_cache: Tensor,
        attn_metadata: Step | None,
        output: Tensor,
        output_scale: Tensor | None = None,
        output_block_scale: Tensor | None = None,
    ) -> Tensor:
        """Queries, keys, values and the output are `[tokens, heads, width]`."""
        if attn_metadata is None:  # vLLM is measuring memory
            return output.zero_()
        step = attn_metadata
        codec: CacheCodec = layer.kv_codec
        pages = kv_cache.view(torch.uint8)[:, 0]  # [pages, tokens of a page, bytes of a slot]
        count = len(step.new_slots.page)
        new = codec.pack(key[None, :count].transpose(1, 2), value[None, :count].transpose(1, 2))
        pages[tuple(step.new_slots)] = torch.cat(new, -1)[0].transpose(0, 1).flatten(1)
        for group in step.groups_for(layer.sliding_window):
            history = _gather(pages, group.slots).unflatten(-1, (self.num_kv_heads, -1))
            keys, values = history.transpose(1, 2).split(codec.row_bytes(), -1)
            for tokens, mask in group.pieces():
                rows = tokens.flatten()
                queries = query.index_select(0, rows).unflatten(0, tokens.shape).transpose(1, 2)
                result = codec.attend(
                    queries, keys, values, mask, self.scale, self.softcap, causal=False
                )
                output.index_copy_(0, rows, result.flatten(0, 1))
        return output


def _gather(pages: Tensor, slots: Slots) -> Tensor:
    """Indexing copies one element at a time, so it is given the widest elements that fit."""
    unit = math.gcd(8, pages.storage_offset(), *pages.stride()[:2])
    words = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}[unit]
    return pages.view(words)[slots.page, slots.offset].view(torch.uint8)


class PackedBackend(AttentionBackend):
    """Each size of row has a subclass, since vLLM asks the class for the size of a page."""

    head_bytes: int

    @staticmethod
    def get_name() -> str:
        return "CUSTOM"

    @staticmethod
    def get_impl_cls() -> type[PackedAttention]:
        return PackedAttention

    @staticmethod
    def get_builder_cls() -> type[StepBuilder]:
        return StepBuilder

    @classmethod
    def supported_kv_cache_layouts(cls) -> tuple[KVCacheLayout, ...]:
        return (KVCacheLayout.LBHNC,)  # a page's slots lie end to end

    @classmethod
    def customize_spec(cls, spec: AttentionSpec) -> AttentionSpec:
        slot_bytes = spec.num_kv_heads * cls.head_bytes
        return replace(spec, dtype=torch.uint8, num_head_slots=1, state_content_bytes=slot_bytes)


def obstacle(layer: Attention, codec: CacheCodec) -> str | None:
    """Why this layer cannot keep its cache packed."""
    widths = codec.key_mean.shape[1], codec.value_mean.shape[1]
    reasons = {
        "is not plain causal attention": type(layer) is not Attention
        or layer.attn_type != AttentionType.DECODER,
        "caches latents, which vLLM expands": codec.latent,
        "has heads of another width in vLLM": widths != (layer.head_size, layer.head_size_v),
        "reads another layer's cache": layer.kv_sharing_target_layer_name is not None,
        "lets an image's tokens see each other": layer.use_mm_prefix,
        "has attention sinks": layer.has_sink,
        "has ALiBi": getattr(layer.impl, "alibi_slopes", None) is not None,
    }
    return next((f"{layer.layer_name} {why}" for why, holds in reasons.items() if holds), None)


def pack_caches(
    codecs: dict[Attention, CacheCodec], rank: int, processes: int, device: torch.device
) -> None:
    """Move layers to our attention, each with the transforms of this process's heads."""
    sizes = {sum(codec.row_bytes()) for codec in codecs.values()}
    backends = {
        size: type(f"PackedBackend{size}", (PackedBackend,), {"head_bytes": size}) for size in sizes
    }
    for layer, codec in codecs.items():
        first = rank * len(codec.key_mean) // processes  # with few heads, neighbours share one
        own = slice(first, first + layer.num_kv_heads)
        tensors = {name: tensor[own].clone() for name, tensor in codec.named_buffers()}
        layer.kv_codec = CacheCodec(codec.form, latent=False, **tensors).to(device)
        layer.impl = PackedAttention(layer)
        layer.attn_backend = backends[sum(codec.row_bytes())]
