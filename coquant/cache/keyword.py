"""What transformers calls the cache, in a model's arguments and in its outputs.

The releases that vLLM accepts know only `past_key_values`, and ignore `cache=` without a word.
Later ones warn about the old name.
"""

from dataclasses import fields

from transformers.modeling_outputs import CausalLMOutputWithPast

_OUTPUTS = {field.name for field in fields(CausalLMOutputWithPast)}
CACHE = "cache" if "cache" in _OUTPUTS else "past_key_values"
