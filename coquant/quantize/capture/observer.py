"""Gathers one block's statistics while its float copy runs."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from coquant.cache.lossless import LosslessCodec
from coquant.cache.packing import pack_cache_writes
from coquant.quantize.capture.moments import SINK_SHARE, VALUE_SINK_SHARE, Moments, sink_weights
from coquant.quantize.job.processes import ProcessGroup
from coquant.structure.parts import AttentionLayer, Block
from coquant.structure.watching import first_argument

SAMPLE_ROWS = 256


class SiteStatistics:
    """A site's moments, and a few of its inputs on which to measure the result."""

    def __init__(self, width: int, device: torch.device) -> None:
        self.moments = Moments((width,), device)
        self.sample = torch.empty(0, width, device=device)

    def add(self, x: Tensor, sequences: torch.Size | None = None) -> None:
        """`sequences` is `[count, length]`, if first tokens are to be weighed as sinks."""
        rows, weights = x.reshape(-1, x.shape[-1]), None
        if sequences is not None and sequences.numel() == len(rows):
            weights = sink_weights(rows.view(*sequences, -1)).flatten()
        self.moments.add(rows, weights)
        if (room := SAMPLE_ROWS - len(self.sample)) > 0:
            step = max(1, len(rows) // room)
            self.sample = torch.cat([self.sample, rows[step // 2 :: step][:room].float()])


@dataclass
class BlockStatistics:
    sites: dict[str, SiteStatistics]
    heads: dict[str, list[Moments]]  # by attention layer: of its queries, keys and values


class Observer:
    """Hooks into a copy of a block, which is thrown away afterwards."""

    def __init__(self, block: Block, copy: nn.Module, device: torch.device, cache: bool) -> None:
        self.sequences: torch.Size | None = None
        self.sites = {site.name: SiteStatistics(site.width, device) for site in block.sites}
        self.heads: dict[str, list[Moments]] = {}
        for site in block.sites:
            hook = partial(self._see_input, site.name, site.routed)
            for name in site.linears if site.routed else [site.source]:
                source = copy.get_submodule(block.local(name))
                source.register_forward_pre_hook(hook, with_kwargs=True)
        for layer in block.attention if cache else ():
            widths = layer.key_width, layer.key_width, layer.value_width
            self.heads[layer.name] = [Moments((layer.heads, width), device) for width in widths]
            module = copy.get_submodule(block.local(layer.name))
            if layer.latent:
                codec = LosslessCodec(True, partial(self._see_cached, layer))
                vars(module)["kv_codec"] = codec
                module.register_forward_pre_hook(pack_cache_writes, with_kwargs=True)
            else:
                vars(module)["coquant_watch"] = partial(self._see_heads, layer)

    def merge(self, processes: ProcessGroup) -> BlockStatistics:
        """Sum over the processes, and refuse what is not finite, naming where it first appears."""
        named = [(f"input of {name}", site.moments) for name, site in self.sites.items()]
        named += [(f"keys or values of {name}", m) for name, ms in self.heads.items() for m in ms]
        for name, moments in named:
            if processes.size > 1:
                moments.merge(processes.sum)
            check_finite(moments, name)
        return BlockStatistics(self.sites, self.heads)

    def _see_input(
        self,
        name: str,
        routed: bool,
        _module: nn.Module,
        args: tuple[object, ...],
        kwargs: dict[str, object],
    ) -> None:
        self.sites[name].add(first_argument(args, kwargs), None if routed else self.sequences)

    def _see_heads(
        self, layer: AttentionLayer, query: Tensor, key: Tensor, value: Tensor, _options: object
    ) -> None:
        by_group = query.transpose(0, 1).reshape(key.shape[1], -1, query.shape[3])
        self.heads[layer.name][0].add(by_group)
        self._see_cached(layer, key, value)

    def _see_cached(self, layer: AttentionLayer, key: Tensor, value: Tensor) -> None:
        _, keys, values = self.heads[layer.name]
        has_sink = self.sequences is not None and not layer.cross
        for moments, heads, share in ((keys, key, SINK_SHARE), (values, value, VALUE_SINK_SHARE)):
            x = heads.transpose(0, 1)
            moments.add(x.flatten(1, 2), sink_weights(x, share).flatten(1) if has_sink else None)


def check_finite(moments: Moments, name: str) -> None:
    if not moments.is_finite():
        raise ValueError(
            f"The activations hold NaN or infinity at the {name}. Check the data, and that the "
            "float model runs on it."
        )
