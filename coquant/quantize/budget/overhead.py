"""The bytes of a checkpoint that no budget can change."""

from torch import nn

from coquant.checkpoint.floats import float_tensors
from coquant.recipes import Recipe
from coquant.structure.parts import Site, Structure

# Upper bounds on the text in the files' headers and in the manifest, apart from names.
_PER_TENSOR, _PER_SITE, _PER_FILE, _ONCE = 110, 340, 48, 2816


def cache_bytes(structure: Structure, recipe: Recipe) -> int:
    """Each head's float32 mean and float16 basis, for keys and for values."""
    layers = structure.attention if recipe.kv_cache is not False else []
    return sum(
        layer.heads * width * (4 + 2 * width)
        for layer in layers
        for width in (layer.key_width, layer.value_width)
    )


def file_overhead(model: nn.Module, structure: Structure, ends: list[Site]) -> int:
    """The tensors that stay in float, and the text that describes every tensor."""
    sites = [*structure.sites, *ends]
    linears = [name for site in sites for name in site.linears]
    layers = [layer.name for layer in structure.attention]
    floats = float_tensors(model, set(linears))  # type: ignore[arg-type]
    names = [*floats, *(f"{name}.high_codes" for name in linears * 3)]
    names += [f"{site.name}.site.reflector" for site in sites * 5]
    names += [f"{name}.kv_codec.value_basis" for name in layers * 4]
    text = sum(2 * len(name) + _PER_TENSOR for name in names)  # the header, and the checksums
    text += sum(len(name) + 10 for name in linears) + _PER_SITE * (len(sites) + len(layers))
    text += len(str(structure.floats)) + _PER_FILE * len(structure.blocks) + _ONCE
    return text + sum(tensor.nbytes for tensor in floats.values())
