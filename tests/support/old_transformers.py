"""What differs in the older releases of transformers that we support."""

import functools
import inspect

import pytest
from transformers import GenerationMixin, MambaForCausalLM, PreTrainedModel, modeling_rope_utils
from transformers.modeling_outputs import CausalLMOutputWithPast
from transformers.models.falcon import modeling_falcon
from transformers.utils import ModelOutput

from coquant.runtime import user_code

# The tests say `cache`.
CACHE = "cache" if "cache" in CausalLMOutputWithPast.__dataclass_fields__ else "past_key_values"
# Families whose attention does not yet follow transformers' interface, so their cache is float.
FLOAT_CACHE = () if hasattr(modeling_falcon, "ALL_ATTENTION_FUNCTIONS") else ("Falcon",)
# Otherwise longrope replaces a buffer at every long step, which outdates the plan.
LONGROPE_IN_PLACE = 'inv_freq").copy_(' in inspect.getsource(modeling_rope_utils)
REPLAYS_MAMBA = pytest.mark.skipif(
    CACHE not in inspect.signature(MambaForCausalLM.forward).parameters,
    reason="this Mamba takes its state under a name of its own, and decodes eagerly",
)


def _renaming(method):
    @functools.wraps(method)
    def renamed(model, *args, **options):
        return method(model, *args, **{CACHE if k == "cache" else k: v for k, v in options.items()})

    return renamed


def teach_the_new_name():
    if CACHE != "cache":
        user_code.LIBRARIES |= {
            __name__
        }  # a plan may follow these wrappers, as part of transformers
        ModelOutput.cache = property(lambda output: output.past_key_values)
        PreTrainedModel.__call__ = _renaming(PreTrainedModel.__call__)
        GenerationMixin.generate = _renaming(GenerationMixin.generate)
