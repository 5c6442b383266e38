"""What the engine asks of transformers' `generate`, which knows every model and its config."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import LogitsProcessorList, PreTrainedModel

from coquant.cache.keyword import CACHE
from coquant.serving.engine.caches import has_plain_layers, holds_a_row_per_token, new_cache
from coquant.serving.engine.jobs import Job, scores
from coquant.structure.parts import rope_settings

_ONE_SEQUENCE = {
    "num_beams": 1,
    "num_return_sequences": 1,
    "max_length": None,
    "stop_strings": None,  # a job looks for them itself
    "return_dict_in_generate": False,
}
# The entries of a generation config that say how the model runs, and not which token is chosen.
_MECHANICS = ("bos_token_id", "pad_token_id", "decoder_start_token_id", "use_cache")


class _Preparation(NamedTuple):
    ids: Tensor
    processors: LogitsProcessorList
    inputs: dict[str, Any]


def _prepare(model: PreTrainedModel, prompt: list[int], **options: Any) -> _Preparation:
    """Runs `generate` up to the start of its loop."""

    def stop(
        _: PreTrainedModel, input_ids: Tensor, logits_processor: LogitsProcessorList, **inputs: Any
    ) -> _Preparation:
        return _Preparation(input_ids, logits_processor, inputs)

    ids = torch.tensor([prompt], device=model.device)
    options = {"cache_implementation": None, **_ONE_SEQUENCE, **options}
    return model.generate(ids, attention_mask=torch.ones_like(ids), custom_generate=stop, **options)


def start(model: PreTrainedModel, job: Job) -> None:
    """Gives the job the logits processors that the model's config and the request ask for."""
    ends = list(job.settings.ends)
    options = {"eos_token_id": ends or None, "pad_token_id": 0, **job.settings.options}
    prepared = _prepare(
        model,
        job.prompt,
        max_new_tokens=max(job.max_tokens, 1),
        logits_processor=[job.adjust],  # `generate` puts it before the temperature and top-p
        **options,
    )
    job.start(prepared.ids, prepared.processors)


def why_alone(model: PreTrainedModel) -> str | None:
    """Why the model's sequences cannot share a batch or a prefix, if they cannot."""
    if model.config.is_encoder_decoder:
        return "it has an encoder"
    if any(rope.get("rope_type") in ("dynamic", "longrope") for rope in rope_settings(model)):
        return "its RoPE changes with the length of the sequence"
    if "attention_mask" not in inspect.signature(model.forward).parameters:
        return "it takes no padding"
    prompt = [0, 1, 2]
    inputs = _prepare(model, prompt, max_new_tokens=1, use_cache=True).inputs
    if inputs.get(CACHE) is None or not has_plain_layers(model.config):
        return "its cache holds more than keys and values"
    positions = inputs.get("position_ids")
    if positions is None or positions.tolist() != [prompt]:
        return "it numbers its positions in a way of its own"
    cache = new_cache(model.config)
    model(input_ids=positions, position_ids=positions, use_cache=True, **{CACHE: cache})
    return None if holds_a_row_per_token(cache, len(prompt)) else "its layers keep unlike caches"


def run_alone(model: PreTrainedModel, job: Job, is_over: Callable[[], bool]) -> None:
    """The whole reply, in `generate`'s loop. The job chooses each token from the bare logits."""
    ids = torch.tensor([job.prompt], device=model.device)
    if any(rope.get("rope_type") == "dynamic" for rope in rope_settings(model)):
        model(input_ids=ids[:, :1], use_cache=False)  # or it keeps the last request's frequencies
    if job.settings.scores_prompt:
        logits = model(input_ids=ids, use_cache=False).logits[0, :-1]
        job.prompt_scores = scores(logits, job.prompt[1:], job.settings.logprobs or 0)
    if not job.max_tokens:
        return job.end("length")

    def choose(_: Tensor, logits: Tensor) -> Tensor:
        if not job.is_over:
            job.advance(logits[0])
        chosen = torch.zeros_like(logits)
        chosen[0, job.tokens[-1:]] = 1
        return chosen

    def stop(ids: Tensor, scores: Tensor | None, **_: object) -> Tensor:
        return torch.full((1,), is_over(), device=ids.device)

    configured = model.generation_config.to_diff_dict().keys() - {*_MECHANICS}
    unset = {name: None for name in configured if not name.startswith(("_", "transformers"))}
    model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        logits_processor=[choose],
        stopping_criteria=[stop],
        **on_device(job.images, model),
        **unset | _ONE_SEQUENCE | {"do_sample": False, "max_new_tokens": job.max_tokens},
    )
    return None


def on_device(inputs: Mapping[str, Tensor], model: PreTrainedModel) -> dict[str, Tensor]:
    return {
        name: x.to(model.device, model.dtype if x.is_floating_point() else x.dtype)
        for name, x in inputs.items()
    }
