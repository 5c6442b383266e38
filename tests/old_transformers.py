"""The tests say `cache`, which older releases of transformers call `past_key_values`."""

import functools

from transformers import GenerationMixin, PreTrainedModel
from transformers.modeling_outputs import CausalLMOutputWithPast
from transformers.utils import ModelOutput

from coquant.runtime import foreign

CACHE = "cache" if "cache" in CausalLMOutputWithPast.__dataclass_fields__ else "past_key_values"


def _renaming(method):
    @functools.wraps(method)
    def renamed(model, *args, **options):
        return method(model, *args, **{CACHE if k == "cache" else k: v for k, v in options.items()})

    return renamed


def teach_the_new_name():
    if CACHE != "cache":
        foreign.LIBRARIES |= {__name__}  # a tape may follow these wrappers, as part of transformers
        ModelOutput.cache = property(lambda output: output.past_key_values)
        PreTrainedModel.__call__ = _renaming(PreTrainedModel.__call__)
        GenerationMixin.generate = _renaming(GenerationMixin.generate)
