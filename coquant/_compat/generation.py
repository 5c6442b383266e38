"""The private names of transformers' `generate` that our decoding loop needs.

`generate` prepares a call and hands it to a private method for each kind of search. Its public
`custom_generate` would not do: that drops the streamer, and has to be chosen before the kind of
search is known. If the methods move, `generate` runs its own loop, on recorded steps.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor
from transformers import (
    Cache,
    GenerationConfig,
    GenerationMixin,
    LogitsProcessorList,
    PreTrainedModel,
    StoppingCriteriaList,
)

from coquant._compat.lookup import Speedup

DECODING = Speedup("coquant leaves `generate` its own loop")
_STEPS = (
    "_sample",
    "_assisted_decoding",
    "_prefill",
    "_update_model_kwargs_for_generation",
    "prepare_inputs_for_generation",
)
for _name in _STEPS:
    DECODING.needs(f"transformers:GenerationMixin.{_name}")
# What `generate` passes beside the model's own arguments.
_FOR_THE_LOOP = {
    "assistant_model",
    "assistant_tokenizer",
    "inputs_tensor",
    "streamer",
    "synced_gpus",
    "tokenizer",
}


@dataclass
class Request:
    """A call of `generate` that picks one token after another, once it has been prepared."""

    input_ids: Tensor
    processors: LogitsProcessorList
    criteria: StoppingCriteriaList
    config: GenerationConfig
    options: dict[str, Any]
    is_assisted: bool

    @property
    def model_arguments(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name not in _FOR_THE_LOOP}

    @property
    def pad_token(self) -> int | None:
        """Only here is it the first end token, for a model that has no pad token."""
        pad = self.config._pad_token_tensor
        return None if pad is None else int(pad)

    def prefill(self, model: PreTrainedModel) -> Any:
        """It knows of chunks, of embeddings and of a cache that holds a part of the prompt."""
        is_first = not self.config.is_assistant
        arguments = self.model_arguments
        return model._prefill(self.input_ids, self.config, arguments, is_first_iteration=is_first)


class OwnLoop:
    """Goes in front of a model's class, and offers it each `Request`."""

    def coquant_generate(self, request: Request) -> object | None:
        """The result of `generate`, or None to leave the call to transformers."""
        raise NotImplementedError

    def _sample(
        self,
        input_ids: Tensor,
        logits_processor: LogitsProcessorList,
        stopping_criteria: StoppingCriteriaList,
        generation_config: GenerationConfig,
        **options: Any,
    ) -> object:
        given = input_ids, logits_processor, stopping_criteria, generation_config
        output = self.coquant_generate(Request(*given, options, is_assisted=False))
        return super()._sample(*given, **options) if output is None else output  # type: ignore[misc]

    def _assisted_decoding(
        self,
        input_ids: Tensor,
        logits_processor: LogitsProcessorList,
        stopping_criteria: StoppingCriteriaList,
        generation_config: GenerationConfig,
        inputs_tensor: Tensor | None = None,  # `generate` passes it only if it is named here
        **options: Any,
    ) -> object:
        given = input_ids, logits_processor, stopping_criteria, generation_config
        options["inputs_tensor"] = inputs_tensor
        output = self.coquant_generate(Request(*given, options, is_assisted=True))
        return super()._assisted_decoding(*given, **options) if output is None else output  # type: ignore[misc]


def generates_as_usual(model: PreTrainedModel, own_class: type) -> bool:
    """Whether neither the model nor its class has changed how one step leads to the next."""
    return DECODING.is_available and not any(
        name in vars(model) or getattr(own_class, name, None) is not getattr(GenerationMixin, name)
        for name in _STEPS
    )


def is_users_cache(cache: Cache) -> bool:
    """Only this mark tells a cache that was passed to `generate` from one that it made."""
    return getattr(cache, "_is_user_defined", False)
