"""The packed KV cache in vLLM's pages: our attention over a block table.

A slot holds one token: each head's packed key, then its packed value. For every step, the slots
that a request can see are gathered, still packed, and handed to the library's operator.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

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


@dataclass
class Group:
    """Requests that one call of the operator serves."""

    tokens: Tensor  # [requests, queries]: their rows in the step's batch
    slots: Tensor  # [requests, history]
    mask: Tensor  # [requests, 1, queries, history]


@dataclass
class Step:
    slot_mapping: Tensor  # where the new tokens go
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
        asking = (lengths - len(queries) + queries)[:, None, :, None]
        positions = lengths - column(histories) + torch.arange(max(histories), device=device)
        seen = positions[:, None, None, :]
        mask = (seen <= asking) & (seen > asking - window) if window else seen <= asking
        # Padding repeats the request's last token: another's stale slot could hold a NaN.
        positions = positions.minimum(lengths - 1)
        blocks = self.block_table[column(requests), positions // self.block_size].long()
        tokens = column([self.starts[request] for request in requests]) + queries
        return Group(tokens, blocks * self.block_size + positions % self.block_size, mask)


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
        return Step(
            slot_mapping=batch.slot_mapping[: starts[-1]],
            block_table=batch.block_table_tensor,
            block_size=self.kv_cache_spec.block_size,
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
        cache = kv_cache.view(torch.uint8).view(-1, self.num_kv_heads, sum(codec.row_bytes()))
        count = len(step.slot_mapping)
        new = codec.pack(key[None, :count].transpose(1, 2), value[None, :count].transpose(1, 2))
        # Padding has slot -1. It goes to block 0, which vLLM gives to no request.
        cache.index_copy_(0, step.slot_mapping.clamp(min=0), torch.cat(new, -1)[0].transpose(0, 1))
        for group in step.groups_for(layer.sliding_window):
            history = cache.index_select(0, group.slots.flatten()).unflatten(0, group.slots.shape)
            keys, values = history.transpose(1, 2).split(codec.row_bytes(), -1)
            rows = group.tokens.flatten()
            queries = query.index_select(0, rows).unflatten(0, group.tokens.shape).transpose(1, 2)
            result = codec.attend(
                queries, keys, values, group.mask, self.scale, self.softcap, causal=False
            )
            output.index_copy_(0, rows, result.flatten(0, 1))
        return output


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
        return (KVCacheLayout.LBHNC,)  # a layer's slots lie end to end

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
