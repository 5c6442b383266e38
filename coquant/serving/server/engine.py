"""The model's side of the server. transformers runs it in a process of its own, one request at a
time, and drops the work of a client that has left."""

import asyncio
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers.cli.serving.model_manager import EngineClient, ModelLoader, ModelManager
from transformers.cli.serving.utils import Detokenizer, canonical_model_id, prompt_length
from transformers.utils.chat_parsing import ResponseParser

from coquant.serving.sampling import end_tokens
from coquant.serving.text import TextStream

Inputs = dict[str, Tensor]
Settings = dict[str, object]  # arguments of `generate`
UNLIMITED_REPLY = 4096  # tokens, for a model that has no last position


class Generator:
    """What the engine takes for the model. It looks for stop strings in the reply alone, where
    transformers' own search also matches one that starts in the prompt."""

    def __init__(self, model: PreTrainedModel) -> None:
        self.model = model
        self.config = model.config
        self.device = model.device

    def generate(
        self,
        input_ids: Tensor,
        tokenizer: PreTrainedTokenizerBase,
        stop_strings: Sequence[str] = (),
        stopping_criteria: Sequence[Callable[..., Tensor]] = (),
        **settings: object,
    ) -> Tensor:
        criteria = list(stopping_criteria)
        if stop_strings:
            criteria.append(TextStream(tokenizer, input_ids.shape[1], stop_strings))
        ends = end_tokens(self.model, tokenizer)
        settings.pop("token_type_ids", None)
        settings |= {
            "attention_mask": torch.ones_like(input_ids),
            "eos_token_id": ends or None,
            "pad_token_id": ends[0] if ends else None,
            "num_beams": 1,
            "num_return_sequences": 1,
            "return_dict_in_generate": False,
        }
        return self.model.generate(input_ids, stopping_criteria=criteria, **settings)


class Loader(ModelLoader):
    """It is pickled into the model's process, which thereby imports coquant."""

    def __init__(
        self,
        open_model: Callable[[], PreTrainedModel],
        open_tokenizer: Callable[[], PreTrainedTokenizerBase],
    ) -> None:
        super().__init__()
        self.open_model = open_model
        self.open_tokenizer = open_tokenizer

    def load_processor(self, model_id: str) -> PreTrainedTokenizerBase:
        return self.open_tokenizer()

    def load_model_and_processor(
        self, model_id: str, on_progress: object = None
    ) -> tuple[Generator, PreTrainedTokenizerBase]:
        return Generator(self.open_model()), self.load_processor(model_id)


class Engine(EngineClient):
    """Refuses what does not fit the model before an answer begins, while a status can be sent."""

    async def generate_non_streaming(
        self, inputs: Inputs, generation_kwargs: Settings
    ) -> tuple[str, int, list[int]]:
        self._fit(inputs, generation_kwargs)
        return await super().generate_non_streaming(inputs, generation_kwargs)

    def generate_streaming(
        self,
        inputs: Inputs,
        generation_kwargs: Settings,
        response_parser: ResponseParser | None = None,
    ) -> tuple[asyncio.Queue[str | None], Detokenizer]:
        self._fit(inputs, generation_kwargs)
        return super().generate_streaming(inputs, generation_kwargs, response_parser)

    def _fit(self, inputs: Inputs, settings: Settings) -> None:
        length = prompt_length(inputs)
        if not length:
            raise ValueError("The prompt is empty; give the model some text to continue.")
        vocabulary = self.model_config.get_text_config().vocab_size
        biases = settings.get("sequence_bias")
        if isinstance(biases, dict) and any(token >= vocabulary for (token,) in biases):
            raise ValueError(f"logit_bias names a token outside the vocabulary of {vocabulary}.")
        limit = self.generation_state.context_length(self.model_config)
        wanted = settings["max_new_tokens"]
        if not isinstance(wanted, int):
            settings["max_new_tokens"] = limit - length if limit else UNLIMITED_REPLY
        elif limit and length + wanted > limit:
            raise ValueError(
                f"The prompt's {length} tokens and {wanted} new ones exceed the model's {limit} "
                "positions; shorten it, or lower max_tokens."
            )


class Manager(ModelManager):
    def preload_engine(self, force_model: str, engine_connection: object) -> None:
        model_id = canonical_model_id(force_model)
        engine = Engine(model_id, self.loader, self.generation_state)
        engine.model_id = force_model  # answers carry the name that requests must use
        self.engines[model_id] = engine
        engine.start()
