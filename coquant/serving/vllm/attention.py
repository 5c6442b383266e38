"""The packed KV cache in vLLM's pages: our attention over a block table.

A slot holds one token: each head's packed key, then its packed value. The library's operators write
and read the slots where they lie.
"""

import math
from collections import defaultdict
from dataclasses import replace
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
from coquant.kernels import ops


class Group(NamedTuple):
    """Requests with as many new tokens, which one call of an operator serves."""

    tokens: Tensor  # [requests, new tokens]: their rows in the step's batch
    lengths: Tensor  # [requests]: the tokens that came before
    block_table: Tensor

    def rows_of(self, x: Tensor) -> Tensor:
        """`[the step's tokens, heads, width]` -> `[requests, heads, new tokens, width]`."""
        return (
            x.index_select(0, self.tokens.flatten()).unflatten(0, self.tokens.shape).transpose(1, 2)
        )


class Step(NamedTuple):
    groups: list[Group]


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
        lengths = batch.seq_lens[: batch.num_reqs].tolist()  # with the new tokens
        alike = defaultdict(list)
        for request, length in enumerate(lengths):
            if length and (count := starts[request + 1] - starts[request]):  # not mere padding
                alike[count].append(request)
        table, groups = batch.block_table_tensor, []
        for count, requests in alike.items():
            firsts = torch.tensor([starts[request] for request in requests], device=table.device)
            totals = [lengths[request] for request in requests]
            pages = math.ceil(max(totals) / self.kv_cache_spec.block_size)
            tokens = firsts[:, None] + torch.arange(count, device=table.device)
            groups.append(Group(tokens, firsts.new_tensor(totals) - count, table[requests, :pages]))
        return Step(groups)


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
        codec: CacheCodec = layer.kv_codec
        slots = kv_cache.view(torch.uint8)[:, 0].unflatten(-1, (self.num_kv_heads, -1))
        buffers = slots.transpose(1, 2).split(codec.row_bytes(), -1)  # [pages, heads, size, row]
        # Every write comes first, since a request may share a prefix that another is writing.
        for group in attn_metadata.groups:
            packed = codec.pack(group.rows_of(key), group.rows_of(value))
            for buffer, rows in zip(buffers, packed, strict=True):
                ops.write_cache.default(buffer, rows, group.lengths, group.block_table)
        for group in attn_metadata.groups:
            result = ops.cache_attention.default(
                group.rows_of(query),
                *buffers,
                None,
                group.lengths,
                layer.sliding_window or 0,
                *codec.operands,
                self.scale,
                self.softcap,
                None,
                group.block_table,
            )
            output.index_copy_(0, group.tokens.flatten(), result.flatten(0, 1))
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
        heads = slice(first, first + layer.num_kv_heads)
        tensors = {name: tensor[heads].clone() for name, tensor in codec.named_buffers()}
        layer.kv_codec = CacheCodec(codec.form, latent=False, **tensors).to(device)
        layer.impl = PackedAttention(layer)
        layer.attn_backend = backends[sum(codec.row_bytes())]
