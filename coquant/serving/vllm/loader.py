"""Lets vLLM build and fill its own model, then puts the packed tensors where the stand-ins went."""

import time
from collections.abc import Iterator
from pathlib import Path

from huggingface_hub import snapshot_download
from torch import Tensor, nn
from vllm.config import ModelConfig, VllmConfig
from vllm.distributed import get_pp_group, get_tp_group
from vllm.logger import init_logger
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.fused_moe import RoutedExperts
from vllm.model_executor.layers.linear import LinearBase
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding
from vllm.model_executor.model_loader import DefaultModelLoader

from coquant.checkpoint.layout import METHOD
from coquant.models.install import install_weight
from coquant.serving.vllm import attention, linear, placement, settings
from coquant.serving.vllm.checkpoint import Checkpoint, block_index
from coquant.serving.vllm.experts import ExpertsMethod, captured_tokens
from coquant.serving.vllm.rows import RowReader

logger = init_logger("vllm.coquant")  # vLLM shows only the loggers under its name


class Loader(DefaultModelLoader):
    checkpoint: Checkpoint | None = None  # while one of ours is being loaded

    def load_model(
        self, vllm_config: VllmConfig, model_config: ModelConfig, prefix: str = ""
    ) -> nn.Module:
        if model_config.quantization != METHOD:
            return super().load_model(vllm_config, model_config, prefix)
        settings.refuse_unserved(vllm_config)
        self.config = vllm_config
        self.checkpoint = checkpoint = Checkpoint(self._folder(model_config))
        vllm_config.quant_config.expert_blocks = set(map(block_index, checkpoint.experts))
        # vLLM keys its compiled graphs by the settings, and not by what the folder holds.
        vllm_config.additional_config["coquant_checkpoint"] = checkpoint.digest
        for config in (model_config.hf_config, model_config.hf_text_config):
            config.tie_word_embeddings = checkpoint.is_tied  # vLLM takes a guard for a head
        try:
            return super().load_model(vllm_config, model_config, prefix)
        finally:
            self.checkpoint = None

    def get_all_weights(
        self, model_config: ModelConfig, model: nn.Module
    ) -> Iterator[tuple[str, Tensor]]:
        if self.checkpoint is None:
            return super().get_all_weights(model_config, model)
        self.counter_before_loading_weights = time.perf_counter()  # for vLLM's log
        return self.checkpoint.tensors(model_config.dtype)

    def load_weights(self, model: nn.Module, model_config: ModelConfig) -> None:
        if model_config.quantization != METHOD:
            return super().load_weights(model, model_config)
        if self.checkpoint is None:
            raise ValueError("A coquant checkpoint cannot be reloaded in place; restart vLLM.")
        layers = [module for module in model.modules() if _is_matrix(module)]
        for layer in layers:  # some models build layers without asking the quantization method
            placement.defer(layer)
        self.enable_weights_track = True
        try:
            super().load_weights(model, model_config)
        except (AssertionError, KeyError, RuntimeError) as error:
            raise ValueError(
                f"vLLM's {type(model).__name__} does not take this checkpoint's packed layers "
                f"({error!r}). Try --model-impl transformers, or `coquant serve`."
            ) from error
        reader = RowReader(self.checkpoint, self.config.device_config.device)
        _place_rows(layers, reader)
        _place_experts(model, reader, self.config)
        _place_codecs(model, self.checkpoint, self.config)
        return None

    def _folder(self, model_config: ModelConfig) -> Path:
        if Path(model_config.model).is_dir():
            return Path(model_config.model)
        where = {"revision": model_config.revision, "cache_dir": self.load_config.download_dir}
        return Path(snapshot_download(model_config.model, **where))


def _is_matrix(module: nn.Module) -> bool:
    return isinstance(module, LinearBase | VocabParallelEmbedding) and module.weight.ndim == 2


def _place_rows(layers: list[LinearBase], reader: RowReader) -> None:
    placed: dict[Tensor, nn.ModuleList] = {}  # by weight, which tied layers share
    for layer in layers:
        if not layer.weight.numel():
            raise ValueError(f"The checkpoint has no weight for vLLM's {layer.prefix}.")
        if (numbers := placement.row_numbers(layer)) is None:
            continue
        gathers = linear.is_split_by_input(layer)
        if layer.weight not in placed:
            parts = reader.numbered(numbers[linear.own_outputs(layer)] if gathers else numbers)
            placed[layer.weight] = nn.ModuleList(map(linear.PackedRows, parts)).to(reader.device)
        layer.packed_rows = placed[layer.weight]
        layer.quant_method = linear.GatheringMethod() if gathers else linear.PackedMethod()
        layer.use_fused_embedding = False  # a CUDA kernel, for a float weight
    for weight in placed:
        weight.data = weight.data.new_empty(0)  # code that reads it fails, and computes no nonsense
    if reader.unread and get_pp_group().world_size == 1:
        raise ValueError(f"vLLM's model has no place for the packed {min(reader.unread)}.")


def _place_experts(model: nn.Module, reader: RowReader, config: VllmConfig) -> None:
    checkpoint, dtype = reader.checkpoint, config.model_config.dtype
    names = {block_index(name): name for name in checkpoint.experts}
    for layer in model.modules():
        if isinstance(layer, RoutedExperts) and isinstance(layer.quant_method, ExpertsMethod):
            name = names[block_index(layer.layer_name)]
            experts = layer.quant_method.experts = checkpoint.experts[name]
            floats = {  # biases and norms
                key: checkpoint.shards.fetch(f"{name}.{key}").to(reader.device, dtype)
                for key in experts.state_dict()
            }
            experts.load_state_dict(floats, assign=True)
            layer.quant_method.captured_tokens = captured_tokens(config.compilation_config)
            for matrix in experts.matrices:
                _fill(experts.linears(matrix), f"{name}.{matrix}", layer.quant_method.local, reader)


def _fill(linears: nn.ModuleList, name: str, local: slice, reader: RowReader) -> None:
    """A GPU's table of experts can have no gaps, so another process's expert becomes an alias of
    one of ours. No token is routed to it."""
    indices = range(len(linears))
    for index in indices[local]:
        install_weight(linears[index], reader.whole(f"{name}.{index}"), device=reader.device)
    for index in {*indices} - {*indices[local]}:
        linears[index] = linears[local.start]


def _place_codecs(model: nn.Module, checkpoint: Checkpoint, config: VllmConfig) -> None:
    stored = checkpoint.fit.packed.codecs
    by_block = {block_index(name): codec for name, codec in stored.items()}
    layers = [module for module in model.modules() if isinstance(module, Attention)]
    blocks = {layer: block_index(layer.layer_name) for layer in layers}
    codecs = {layer: by_block[block] for layer, block in blocks.items() if block in by_block}
    reasons = (
        settings.reason_for_own_cache(config),
        len(codecs) < len(layers) and "the checkpoint leaves a layer's cache in float",
        len(by_block) < len(stored) and "a block has several attention layers",
        *(attention.obstacle(layer, codec) for layer, codec in codecs.items()),
    )
    if reason := next(filter(None, reasons), None):
        logger.info_once("coquant: vLLM keeps its own KV cache, since %s.", reason)
        return
    group = get_tp_group()
    attention.pack_caches(
        codecs, group.rank_in_group, group.world_size, config.device_config.device
    )
    logger.info_once("coquant: the KV cache is packed.")
