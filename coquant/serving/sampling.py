"""How the next token is chosen."""

from dataclasses import asdict, dataclass

from transformers import PreTrainedModel, PreTrainedTokenizerBase

GREEDY_BELOW = 1e-5  # a smaller temperature would overflow the logits


@dataclass(frozen=True)
class Sampling:
    """None leaves a setting to the model's generation config."""

    temperature: float | None = None
    top_p: float | None = None
    top_k: int | None = None
    min_p: float | None = None
    repetition_penalty: float | None = None

    def options(self, samples_by_default: bool) -> dict[str, float | bool]:
        """For `generate`. Temperature 0 is greedy; any other setting but the penalty samples."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        penalty = {name: value for name, value in given.items() if name == "repetition_penalty"}
        cold = self.temperature is not None and self.temperature < GREEDY_BELOW
        if cold or not (samples_by_default or given != penalty):
            return {"do_sample": False, **penalty}
        return {"do_sample": True, **given}


def end_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> list[int]:
    """What ends a reply. Many tuned models name their end of turn in the tokenizer alone."""
    configured = model.generation_config.eos_token_id
    tokens = configured if isinstance(configured, list | tuple) else [configured]
    return [token for token in (*tokens, tokenizer.eos_token_id) if token is not None]
