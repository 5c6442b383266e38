"""How the next token is chosen, and what ends a reply."""

from dataclasses import asdict, dataclass

from transformers import GenerationConfig, PreTrainedModel, PreTrainedTokenizerBase

GREEDY_BELOW = 1e-5  # a smaller temperature would overflow the logits


@dataclass(frozen=True)
class Sampling:
    """None leaves a setting to the model's generation config."""

    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    repetition_penalty: float | None = None

    def options(self, config: GenerationConfig, greedy: bool = False) -> dict[str, float | bool]:
        """For `generate`. Temperature 0 is greedy, and any other setting but the penalty samples.
        With none, the model's config decides, unless the default is to be `greedy`."""
        samples_by_default = config.do_sample and not greedy
        given = {name: value for name, value in asdict(self).items() if value is not None}
        penalty = {name: value for name, value in given.items() if name == "repetition_penalty"}
        cold = self.temperature is not None and self.temperature < GREEDY_BELOW
        if cold or not (samples_by_default or given != penalty):
            return {"do_sample": False, **penalty}
        # Where nobody names a top_k, transformers would sample from 50 tokens alone.
        return {"do_sample": True, "top_k": config.top_k or 0, **given}


def configured_ends(model: PreTrainedModel) -> list[int]:
    ends = model.generation_config.eos_token_id
    return [] if ends is None else [ends] if isinstance(ends, int) else list(ends)


def end_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> list[int]:
    """What ends a reply. Many tuned models name their end of turn in the tokenizer alone."""
    tokens = dict.fromkeys([*configured_ends(model), tokenizer.eos_token_id])
    return [token for token in tokens if token is not None]


def configured_stops(model: PreTrainedModel) -> list[str]:
    stops = model.generation_config.stop_strings or ()
    return [stops] if isinstance(stops, str) else [stop for stop in stops if stop]
