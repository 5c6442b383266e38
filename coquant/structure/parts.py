"""What a model is made of, as far as quantizing it goes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedModel

EXAMPLE_TOKENS = 8


class Batch(NamedTuple):
    """The arguments of one call of a model."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of_tokens(cls, ids: Tensor) -> "Batch":
        return cls((), {"input_ids": ids})

    @property
    def tokens(self) -> Tensor | None:
        return self.kwargs.get("input_ids")

    @property
    def is_text(self) -> bool:
        """Token ids and nothing else."""
        return not self.args and self.kwargs.keys() == {"input_ids"}

    @property
    def written_key(self) -> str:
        """The keyword of the tokens that the model continues."""
        return "decoder_input_ids" if "decoder_input_ids" in self.kwargs else "input_ids"

    @property
    def written(self) -> Tensor | None:
        return self.kwargs.get(self.written_key)

    def example(self) -> "Batch":
        """As little of the batch as will show how a model runs: a few tokens of one sequence.
        Features stay whole."""
        if self.args or not ("decoder_input_ids" in self.kwargs or self.is_text):
            return self
        cut = {"decoder_input_ids", "decoder_attention_mask"}
        cut |= set() if self.tokens is None else {"input_ids", "attention_mask"}
        row = {key: value[:1] for key, value in self.kwargs.items()}
        return Batch((), {k: _shortened(value) if k in cut else value for k, value in row.items()})


def _shortened(ids: Tensor) -> Tensor:
    """Keeps the last token, which BART's classifiers look for."""
    return torch.cat([ids[:, :-1][:, : EXAMPLE_TOKENS - 1], ids[:, -1:]], 1)


@dataclass
class Site:
    """One tensor that is quantized at run time. Module names are the model's own."""

    linears: list[str]
    width: int
    outputs: int
    source: str  # the module whose first argument is that tensor
    inner: bool = False  # the feed-forward inner site
    routed: bool = False  # each of its linears is an expert's, and sees only some tokens
    norm: str | None = None  # the norm that produces the tensor
    dtype: torch.dtype = torch.float32  # of the float weights

    @property
    def name(self) -> str:
        return self.linears[0]

    @property
    def of_experts(self) -> bool:
        return self.routed or self.source not in self.linears

    @property
    def group(self) -> str:
        """Equal for the sites that one kernel runs together: a layer's experts' own."""
        return self.name.rpartition(".")[0] if self.of_experts else self.name


@dataclass
class AttentionLayer:
    name: str
    heads: int  # of keys and values
    key_width: int
    value_width: int
    output: str | None = None  # the linear that reads the concatenated heads
    cross: bool = False  # its keys and values come from the encoder
    latent: bool = False  # it caches something else, from which it computes them
    readers: list[str] = field(default_factory=list)  # later layers that use them too


@dataclass
class Block:
    name: str
    sites: list[Site] = field(default_factory=list)
    attention: list[AttentionLayer] = field(default_factory=list)
    extra_outputs: int | None = None  # if it returns a tuple, how many items follow the first
    causal: bool = False  # part of a decoder
    repeats: bool = False  # runs several times in one forward pass

    def local(self, name: str) -> str:
        """A module's name inside this block."""
        return name.removeprefix(self.name).removeprefix(".")


@dataclass
class Structure:
    """A model from outside transformers is one block, with the empty name."""

    blocks: list[Block]
    head: str | None = None
    embeddings: list[str] = field(default_factory=list)  # those packed apart from the head
    ties: dict[str, list[str]] = field(default_factory=dict)  # head or embedding -> its sharers
    cache_obstacle: str | None = None  # why a model that has a KV cache cannot pack it
    floats: dict[str, str] = field(default_factory=dict)  # module -> why it stays in float

    @property
    def tied(self) -> bool:
        return bool(self.head and self.ties.get(self.head))

    @property
    def sites(self) -> list[Site]:
        return [site for block in self.blocks for site in block.sites]

    @property
    def block_weights(self) -> int:
        return sum(site.width * site.outputs for site in self.sites)

    @property
    def attention(self) -> list[AttentionLayer]:
        return [layer for block in self.blocks for layer in block.attention]


def needs_our_attention(layers: list[AttentionLayer]) -> bool:
    return not all(layer.latent for layer in layers)


def within(name: str, parent: str) -> bool:
    return not parent or name.startswith(f"{parent}.")


def placeholders(model: PreTrainedModel, ids: Tensor) -> Tensor:
    """True where the model puts an image's, a video's or a sound's features in a token's place."""
    names = (f"{kind}_token_id" for kind in ("image", "video", "audio"))
    tokens = [token for name in names if (token := getattr(model.config, name, None)) is not None]
    return torch.isin(ids, torch.tensor(tokens, dtype=ids.dtype, device=ids.device))


def positions(model: PreTrainedModel) -> int | None:
    """The longest sequence that a transformers model takes."""
    config = model.config.get_text_config(decoder=True)
    limit = getattr(config, "max_position_embeddings", None)
    # RoBERTa's kind numbers its positions from after the padding token.
    table = getattr(getattr(model.base_model, "embeddings", None), "position_embeddings", None)
    skipped = getattr(table, "padding_idx", None)
    if limit is None or limit <= 0:  # XLNet says -1 for no limit
        return None
    if skipped is not None:
        return limit - skipped - 1
    return min((_stretched(limit, rope) for rope in rope_settings(model)), default=limit)


def rope_settings(model: PreTrainedModel) -> list[dict[str, Any]]:
    """The parameters of RoPE: one set, one for each type of layer, or none."""
    given = getattr(model.config.get_text_config(decoder=True), "rope_parameters", None) or {}
    return [rope for rope in given.values() if isinstance(rope, dict)] or ([given] if given else [])


def _stretched(limit: int, rope: dict[str, Any]) -> int:
    """These kinds of scaling may leave the config's length as it was in training. The others, such
    as Llama 3's, state the stretched one."""
    if rope.get("rope_type") not in ("linear", "dynamic", "yarn"):
        return limit
    trained = rope.get("original_max_position_embeddings") or limit
    return max(limit, int(trained * (rope.get("factor") or 1)))
