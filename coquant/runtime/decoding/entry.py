"""Which calls of `generate` take our loop. The others run transformers' own, on recorded steps."""

import warnings
from typing import Any

from torch import Tensor
from transformers import Cache, DynamicCache, PreTrainedModel

from coquant._compat.generation import OwnLoop, Request, generates_as_usual
from coquant.cache.keyword import CACHE
from coquant.models.activation_bits import has_reply_bits
from coquant.models.mixin import own_class
from coquant.runtime.decoding.drafter import SIZES, Drafter
from coquant.runtime.decoding.guessers import DraftModel, Lookup
from coquant.runtime.decoding.loop import Generation
from coquant.runtime.forward import FastPath, may_replay
from coquant.runtime.replay.cache import ROW_LAYERS
from coquant.runtime.replay.call import PLAIN

_PROMPT_TENSORS = ("attention_mask", "position_ids", "inputs_embeds")
_OTHER_OUTPUTS = ("output_attentions", "output_hidden_states", "compile_config")
_OTHER_DRAFTS = ("assistant_early_exit", "assistant_ensemble_weight", "speculation_type", "use_mtp")


class FastDecoding(OwnLoop, FastPath):
    def coquant_generate(self, request: Request) -> object | None:
        if not request.input_ids.is_cpu or self.device.type != "cpu" or not may_replay():
            return None
        if request.config.use_cache and request.options.get(CACHE) is None:
            self.coquant_plans.warn_once("it keeps its state in no cache of transformers' kind")
        if not _is_plain_decoder(self) or not _is_plain_request(request):
            return None
        if request.is_assisted and not _is_plain_speculation(request):
            return None
        drafter = _drafter(self, request) if request.is_assisted else None
        return Generation(self, request, drafter).run()


def _is_plain_decoder(model: Any) -> bool:
    """Whether a step needs only its tokens, their positions and the cache."""
    if not isinstance(model, PreTrainedModel) or not generates_as_usual(model, own_class(model)):
        return False
    is_special = model.config.is_encoder_decoder or model.is_remote_code()
    return not is_special and model.device.type == "cpu"


def _is_plain_request(request: Request) -> bool:
    arguments = request.model_arguments
    if not isinstance(arguments.pop(CACHE, None), Cache) or not arguments.get("use_cache"):
        return False
    if request.options.get("synced_gpus") or _asks_for(request, _OTHER_OUTPUTS):
        return False
    return all(
        type(value) in PLAIN or (name in _PROMPT_TENSORS and type(value) is Tensor and value.is_cpu)
        for name, value in arguments.items()
    )


def _is_plain_speculation(request: Request) -> bool:
    options = request.options
    if _asks_for(request, _OTHER_DRAFTS) or options.get("assistant_tokenizer") is not None:
        return False
    if len(request.input_ids) != 1 or not request.input_ids.numel() or not _rewinds(options[CACHE]):
        return False
    if request.config.prompt_lookup_num_tokens is not None:
        return request.config.prompt_lookup_num_tokens > 0
    draft = options.get("assistant_model")
    # A class that is named for the job reads the larger model's hidden states.
    is_model = _is_plain_decoder(draft) and "Assistant" not in type(draft).__name__
    return is_model and _rewinds(DynamicCache(config=draft.config))  # type: ignore[union-attr]


def _asks_for(request: Request, settings: tuple[str, ...]) -> bool:
    return any(getattr(request.config, name, None) for name in settings)


def _rewinds(cache: Cache) -> bool:
    layers = getattr(cache, "layers", None)
    return layers is not None and ROW_LAYERS.issuperset(map(type, layers))


def _drafter(model: PreTrainedModel, request: Request) -> Drafter | None:
    if has_reply_bits(model):
        warnings.warn(
            "This model decodes without drafts: a step of several tokens would round them as it "
            "rounds a prompt, and change the reply. Load it with one number for activation_bits.",
            stacklevel=2,
        )
        return None
    if (most := request.config.prompt_lookup_num_tokens) is not None:
        return Drafter(Lookup(), most)
    draft = request.options["assistant_model"]
    most = request.config.num_assistant_tokens or SIZES[-1]
    return Drafter(DraftModel(draft), int(draft.generation_config.num_assistant_tokens or most))
