"""A text as one vector, by the steps that a sentence-transformers folder lists."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers.utils import cached_file

from coquant.serving.vocabulary import Vocabulary
from coquant.structure.parts import positions

Step = Callable[[Tensor], Tensor]


def _weighted_mean(states: Tensor) -> Tensor:
    weights = torch.arange(1, len(states) + 1).to(states)
    return weights @ states / weights.sum()


# Each mode's name in older configs, and its function of `[tokens, width]` states.
_POOLING: dict[str, tuple[str, Step]] = {
    "cls": ("cls_token", lambda states: states[0]),
    "max": ("max_tokens", lambda states: states.amax(0)),
    "mean": ("mean_tokens", lambda states: states.mean(0)),
    "mean_sqrt_len_tokens": ("mean_sqrt_len_tokens", lambda x: x.sum(0) / len(x) ** 0.5),
    "weightedmean": ("weightedmean_tokens", _weighted_mean),
    "lasttoken": ("lasttoken", lambda states: states[-1]),
}
_normalize = partial(F.normalize, dim=-1)


class Embedder:
    def __init__(
        self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, steps: list[Step]
    ) -> None:
        self.encoder = model.get_encoder() if model.config.is_encoder_decoder else model.base_model
        self.vocabulary = Vocabulary(tokenizer)
        self.size = model.config.get_text_config().vocab_size
        self.limit = positions(model)
        self.steps = steps

    @classmethod
    def open(
        cls, name: str, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase
    ) -> "Embedder | None":
        """None for a model that is meant to generate. An encoder that lists no steps gives the
        mean of its states, at length one."""
        if (modules := _read(name, "modules.json")) is not None:
            return cls(model, tokenizer, [_step(name, module) for module in modules[1:]])
        if model.can_generate():
            return None
        return cls(model, tokenizer, [_POOLING["mean"][1], _normalize])

    def tokens(self, given: str | list[int]) -> list[int]:
        if not given:
            raise ValueError("input: a text is empty.")
        if isinstance(given, str):
            self.vocabulary.refuse_far_beyond(given, self.limit)
            given = self.vocabulary.encode(given, add_special_tokens=True)
        if not given or max(given) >= self.size:
            raise ValueError(f"input: a text has no tokens, or one outside the {self.size} known.")
        if self.limit and len(given) > self.limit:
            raise ValueError(
                f"input: a text has {len(given)} tokens, and the model has {self.limit} "
                "positions; split it."
            )
        return given

    @torch.no_grad()
    def embed(self, tokens: list[int], dimensions: int | None = None) -> Tensor:
        ids = torch.tensor([tokens], device=self.encoder.device)
        vector = (
            self.encoder(input_ids=ids, attention_mask=torch.ones_like(ids))[0][0].float().cpu()
        )
        for step in self.steps:
            vector = step(vector)
        if dimensions is None:
            return vector
        if dimensions > len(vector):
            raise ValueError(f"dimensions: the model's vectors have only {len(vector)}.")
        return _normalize(vector[:dimensions])


def _find(name: str, file: str) -> str | None:
    """In a folder, or in a repository on the hub."""
    try:
        return cached_file(name, file)
    except OSError:
        return None


def _read(name: str, file: str) -> Any:
    path = _find(name, file)
    return None if path is None else json.loads(Path(path).read_text(encoding="utf-8-sig"))


def _step(name: str, module: dict[str, str]) -> Step:
    kind = module["type"].rpartition(".")[2]
    if kind == "Normalize":
        return _normalize
    config = _read(name, f"{module['path']}/config.json")
    if kind == "Pooling" and config is not None:
        return _pooling(config)
    weights = _find(name, f"{module['path']}/model.safetensors")
    if kind == "Dense" and config is not None and weights and not config.get("use_residual"):
        return _dense(config, load_file(weights))
    raise ValueError(
        f"The step {module['path']} of {name} cannot be served: only Pooling, Normalize, and Dense "
        "with a model.safetensors can. Use sentence-transformers itself."
    )


def _pooling(config: dict[str, Any]) -> Step:
    flagged = [mode for mode, (old, _) in _POOLING.items() if config.get(f"pooling_mode_{old}")]
    modes = config.get("pooling_mode") or flagged or "mean"
    steps = [_POOLING[mode][1] for mode in ([modes] if isinstance(modes, str) else modes)]
    return lambda states: torch.cat([step(states) for step in steps])


def _dense(config: dict[str, Any], tensors: dict[str, Tensor]) -> Step:
    activation = getattr(nn, config.get("activation_function", "Tanh").rpartition(".")[2])()
    floats = {key: tensor.float() for key, tensor in tensors.items()}
    return lambda x: activation(F.linear(x, floats["linear.weight"], floats.get("linear.bias")))
