"""Lets a model write its own calibration text."""

import torch
from torch import Tensor
from tqdm.auto import tqdm
from transformers import PreTrainedModel
from transformers.cache_utils import DynamicLayer

from coquant.cache.keyword import CACHE
from coquant.models.offload import execution_device
from coquant.models.upcasting import upcasting
from coquant.structure.watching import evaluating

_BATCH = 32


@torch.no_grad()
def sample_windows(model: PreTrainedModel, count: int, length: int, seed: int) -> list[Tensor]:
    """Unfiltered samples, so that they follow the model's own idea of text. Half keep the start
    token that they grew from, since some tokenizers add one and some do not."""
    generator = torch.Generator().manual_seed(seed)
    config = model.config.get_text_config(decoder=True)
    vocabulary = len(model.get_input_embeddings().weight)
    starts = [getattr(config, name, None) for name in ("bos_token_id", "eos_token_id")]
    start = next((s for s in starts if isinstance(s, int) and 0 <= s < vocabulary), 0)
    device, windows = execution_device(model), []
    steps = -(-count // _BATCH) * length
    progress = tqdm(total=steps, desc="Sampling text", delay=2)
    with evaluating(model), upcasting(model), progress:
        for first in range(0, count, _BATCH):
            tokens, cache = [torch.full((min(_BATCH, count - first), 1), start)], None
            for _ in range(length):
                ids = tokens[-1] if cache is not None else torch.cat(tokens, 1)
                output = model(input_ids=ids.to(device), use_cache=True, **{CACHE: cache})
                cache = getattr(output, CACHE, None)
                _make_room(cache, length)
                tokens.append(_next_tokens(output.logits[:, -1, :vocabulary], generator))
                progress.update()
            windows += [row[i % 2 :][:length] for i, row in enumerate(torch.cat(tokens, 1))]
    return windows


class _RoomyLayer(DynamicLayer):
    """Grows in place, where transformers' own copies its whole history at every step."""

    keys: Tensor
    values: Tensor

    def __init__(self, layer: DynamicLayer, length: int) -> None:
        self.__dict__.update(vars(layer))
        self.rooms = [
            x.new_empty(*x.shape[:2], length, x.shape[3]) for x in (self.keys, self.values)
        ]
        self._write(0, self.keys, self.values)

    def update(
        self, keys: Tensor, values: Tensor, *_: object, **__: object
    ) -> tuple[Tensor, Tensor]:
        self._write(self.get_seq_length(), keys, values)
        return self.keys, self.values

    def _write(self, start: int, *states: Tensor) -> None:
        stop = start + states[0].shape[2]
        for room, new in zip(self.rooms, states, strict=True):
            room[:, :, start:stop] = new
        self.keys, self.values = (room[:, :, :stop] for room in self.rooms)


def _make_room(cache: object, length: int) -> None:
    """For `length` tokens, in each plain layer that holds the first."""
    layers = getattr(cache, "layers", [])
    for index, layer in enumerate(layers):
        if type(layer) is DynamicLayer and layer.get_seq_length() == 1 and layer.keys.dim() == 4:
            layers[index] = _RoomyLayer(layer, length)


def _next_tokens(logits: Tensor, generator: torch.Generator) -> Tensor:
    probabilities = logits.float().cpu().softmax(-1)
    if not probabilities.sum().isfinite():
        raise ValueError(
            "The model's logits are NaN or infinite, so it cannot sample its own text."
        )
    return draw(probabilities, generator)[:, None]


def draw(probabilities: Tensor, generator: torch.Generator) -> Tensor:
    """One index a row; `torch.multinomial` would draw a number for every entry."""
    running = probabilities.cumsum(1)
    level = torch.rand(len(running), 1, generator=generator).to(running) * running[:, -1:]
    return torch.searchsorted(running, level)[:, 0].clamp(max=running.shape[1] - 1)
