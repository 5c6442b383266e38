"""Finds the token embeddings and the head, and which of them share a weight."""

from torch import nn
from transformers import PreTrainedModel

from coquant.models.adapters import adapter_modules, base_layer
from coquant.models.ties import sharers
from coquant.structure.floats import acts_as_linear
from coquant.structure.parts import Structure
from coquant.structure.watching import ModuleCall, is_decoder

_LARGE_TABLE = 2**15  # rows; tables of positions are shorter, and stay exact


def find_ends(
    model: PreTrainedModel, calls: list[ModuleCall], borrowed: set[int], structure: Structure
) -> None:
    head = base_layer(model.get_output_embeddings()) if is_decoder(model) else None
    adapters = adapter_modules(model)
    ends = [c for c in calls if c.module is head and isinstance(head, nn.Linear)][:1]
    ends = [call for call in ends if acts_as_linear(call)]
    ends += [call for call in calls if _is_token_table(model, call.module)]
    order = {name: place for place, (name, _) in enumerate(model.named_modules())}
    taken: set[str] = set()
    for call in ends:
        if call.name in taken or call.name in adapters:
            continue
        group = [call.name, *sharers(model, call.name)]
        taken.update(group)
        others = [model.get_submodule(name) for name in group[1:]]
        if id(call.module.weight) in borrowed or not all(map(_only_looks_up, others)):
            structure.floats[call.name] = "its weight is also used outside the layer"
        elif call.module is head:
            structure.head = call.name
            structure.ties[call.name] = group[1:]
        else:
            owner, *rest = sorted(group, key=order.__getitem__)
            structure.embeddings.append(owner)
            structure.ties[owner] = rest


def _only_looks_up(module: nn.Module) -> bool:
    return isinstance(module, nn.Embedding) and module.max_norm is None


def _is_token_table(model: PreTrainedModel, module: nn.Module) -> bool:
    if not _only_looks_up(module):
        return False
    rows = module.get_parameter("weight").shape[0]
    vocabulary = getattr(model.config.get_text_config(), "vocab_size", None)
    return rows == vocabulary or rows >= _LARGE_TABLE
