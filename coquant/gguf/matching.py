"""Finds where each row of the model's weights is in the file.

llama.cpp's converter renames, transposes, splits and stacks the weights, and reorders the rows of
some. None of that changes a row's values, so rows are matched by those, for any architecture.
"""

import warnings
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from transformers import PreTrainedModel

from coquant.gguf.files import FloatFile
from coquant.models.copies import float_copy
from coquant.models.footprint import describe_reasons
from coquant.solver.grouped import GROUP
from coquant.structure.parts import Structure

EMBEDDING, HEAD = "token_embd.weight", "output.weight"


@dataclass(frozen=True, eq=False)
class Piece:
    """Rows that one of the model's layers has in one of the file's tensors."""

    layer: str
    tensor: str
    stage: int  # of the loop, which solves it
    rows: Tensor  # their numbers in the layer
    places: Tensor  # and in the tensor

    @property
    def key(self) -> str:
        return f"{self.layer} in {self.tensor}"


def find_pieces(source: FloatFile, model: PreTrainedModel, structure: Structure) -> list[Piece]:
    """Of the tensors that can be quantized. A warning names the other large ones."""
    pieces, cpu = [], torch.device("cpu")
    for depth, block in enumerate(structure.blocks):
        copy = float_copy(model.get_submodule(block.name), cpu)
        names = [name for site in block.sites for name in site.linears]
        weights = {name: copy.get_parameter(f"{block.local(name)}.weight") for name in names}
        tensors = [name for name in source.tensors if name.startswith(f"blk.{depth}.")]
        pieces += _match(source, weights, tensors, depth, model.dtype)
    for name in filter(None, (structure.head, *structure.embeddings)):
        layer = model.get_submodule(name)
        is_untied_head = name == structure.head and HEAD in source.tensors
        if name == structure.head or layer is model.get_input_embeddings():
            tensors = [HEAD if is_untied_head else EMBEDDING]
            weights = {name: layer.get_parameter("weight")}
            pieces += _match(source, weights, tensors, len(structure.blocks), model.dtype)

    reasons = {name: _obstacle(source, name) for name in {piece.tensor for piece in pieces}}
    for name in source.matrices():
        if name not in reasons and source.tensors[name].tensor_type.name != "F32":
            reasons[name] = "no plain linear layer reads it"
    if floats := {name: reason for name, reason in sorted(reasons.items()) if reason}:
        warnings.warn(f"Left in float: {describe_reasons(floats)}", stacklevel=2)
    pieces = [piece for piece in pieces if piece.tensor not in floats]
    if not pieces:
        raise ValueError(f"{source.path} has no tensor that llama.cpp's types can hold.")
    # Routers, and tensors of one row, stay as llama.cpp expects them.
    matrices = {name for name in source.matrices() if "ffn_gate_inp" not in name}
    return [piece for piece in pieces if piece.tensor in matrices]


def _obstacle(source: FloatFile, tensor: str) -> str | None:
    return f"its width is no multiple of {GROUP}" if source.shape(tensor)[1] % GROUP else None


def _match(
    source: FloatFile,
    weights: Mapping[str, Tensor],
    tensors: list[str],
    stage: int,
    dtype: torch.dtype,
) -> list[Piece]:
    """Equal rows may change places, which does no harm."""
    waiting: dict[int, deque[tuple[str, int]]] = defaultdict(deque)
    for layer, weight in weights.items():
        for row, key in enumerate(_keys(weight.to(dtype))):
            waiting[key].append((layer, row))
    pieces, widths = [], {weight.shape[1] for weight in weights.values()}
    # Matrices go first, so that a vector which equals one of their rows cannot take its place.
    for tensor in sorted(tensors, key=lambda name: source.shape(name)[0] == 1):
        if source.shape(tensor)[1] not in widths:
            continue
        keys = list(_keys(source.rows(tensor).to(dtype)))
        if not all(waiting[key] for key in keys):
            continue
        by_layer = defaultdict(list)
        for place, key in enumerate(keys):
            if not waiting[key]:
                raise _unmappable(source, tensor)
            layer, row = waiting[key].popleft()
            by_layer[layer].append((row, place))
        for layer, pairs in by_layer.items():
            pieces.append(Piece(layer, tensor, stage, *torch.tensor(pairs).T))
    if left := next((queue[0][0] for queue in waiting.values() if queue), None):
        raise _unmappable(source, left)
    return pieces


def _keys(rows: Tensor) -> Iterator[int]:
    return (hash(row.tobytes()) for row in rows.detach().contiguous().view(torch.uint8).numpy())


def _unmappable(source: FloatFile, name: str) -> ValueError:
    return ValueError(
        f"The architecture {source.architecture} cannot be mapped back exactly: the rows of {name} "
        f"differ between {source.path} and transformers' model. Use llama-quantize for it."
    )
