"""What a model is made of, as far as quantizing it goes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor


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


@dataclass
class Site:
    """One tensor that is quantized at run time. Module names are the model's own."""

    linears: list[str]
    width: int
    outputs: int
    source: str  # the module whose first argument is that tensor
    inner: bool = False  # the feed-forward inner site
    routed: bool = False  # belongs to one expert, so sees only some tokens
    norm: str | None = None  # the norm that produces the tensor

    @property
    def name(self) -> str:
        return self.linears[0]


@dataclass
class AttentionLayer:
    name: str
    heads: int  # of keys and values
    key_width: int
    value_width: int
    output: str | None  # the linear that reads the concatenated heads


@dataclass
class Block:
    name: str
    sites: list[Site] = field(default_factory=list)
    attention: list[AttentionLayer] = field(default_factory=list)
    extra_outputs: int | None = None  # if it returns a tuple, how many items follow the first

    def local(self, name: str) -> str:
        """A module's name inside this block."""
        return name.removeprefix(self.name).removeprefix(".")


@dataclass
class Structure:
    """A model from outside transformers is one block, with the empty name."""

    blocks: list[Block]
    head: str | None = None
    tied: bool = False
    cache_obstacle: str | None = None  # why a model that has a KV cache cannot pack it
    floats: dict[str, str] = field(default_factory=dict)  # module -> why it stays in float

    @property
    def sites(self) -> list[Site]:
        return [site for block in self.blocks for site in block.sites]


def positions(model: Any) -> int | None:
    """The longest sequence that a transformers model takes."""
    limit = getattr(model.config.get_text_config(decoder=True), "max_position_embeddings", None)
    # RoBERTa's kind numbers its positions from after the padding token.
    table = getattr(getattr(model.base_model, "embeddings", None), "position_embeddings", None)
    skipped = getattr(table, "padding_idx", None)
    return limit - skipped - 1 if limit and skipped is not None else limit
