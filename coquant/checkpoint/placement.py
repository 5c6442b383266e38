"""Spreads a model over several devices. accelerate's planner would count a packed weight as floats,
and its hooks replace forward passes, which `coquant.compile` could then not compile."""

from collections.abc import Iterator, Mapping
from itertools import accumulate, chain

import torch
from torch import Tensor, nn

from coquant._compat.huggingface import whole_classes
from coquant._compat.pytorch import tree_map_only
from coquant.system.free_memory import available_gpu_memory
from coquant.tensor import SubspaceQuantizedTensor

Places = dict[str, torch.device]
Args = tuple[object, ...]
Kwargs = dict[str, object]
_FULLEST = 0.9  # of a GPU's free memory; the cache and the activations need the rest


def spread(model: nn.Module, device_map: Places | str) -> None:
    """Moves each part to its device, and has it fetch its inputs there. A part that is tied to an
    earlier one goes where that one is."""
    parts = dict(_parts(model, "", whole_classes(model)))
    places = _planned(parts, device_map) if isinstance(device_map, str) else device_map
    _check_names(model, parts, places)
    holders: dict[int, str] = {}
    found: Places = {}
    for name, part in parts.items():
        firsts = [holders.setdefault(id(parameter), name) for parameter in part.parameters()]
        found[name] = next((found[n] for n in firsts if n != name), _place_of(name, places))
    for name, part in parts.items():
        part.to(found[name])
    for name, module in model.named_modules():
        if not _is_within(name, parts):
            for key, tensor in (
                *module.named_parameters(name, False),
                *module.named_buffers(name, False),
            ):
                tensor.data = tensor.data.to(_place_of(key, places))
    if len(set(found.values())) > 1:
        vars(model)["hf_device_map"] = found  # tells transformers not to move the model
        for part in parts.values():
            part.register_forward_pre_hook(_fetch_inputs, with_kwargs=True, prepend=True)


def _parts(module: nn.Module, name: str, whole: set[str]) -> Iterator[tuple[str, nn.Module]]:
    """Blocks, whose residuals keep them on one device, and every other layer that has tensors."""
    children = list(module.named_children())
    if type(module).__name__ in whole or not children:
        if _tensors(module):
            yield name, module
        return
    for key, child in children:
        yield from _parts(child, f"{name}.{key}" if name else key, whole)


def _tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(), *module.buffers()]


def _fetch_inputs(part: nn.Module, args: Args, kwargs: Kwargs) -> tuple[Args, Kwargs]:
    device = next(chain(part.parameters(), part.buffers())).device
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), (args, kwargs))


def _is_within(name: str, names: Mapping[str, object]) -> bool:
    return any(_covers(outer, name) for outer in names)


def _covers(outer: str, name: str) -> bool:
    return outer in ("", name) or name.startswith(f"{outer}.")


def _place_of(name: str, places: Places) -> torch.device:
    covering = [outer for outer in places if _covers(outer, name)]
    if not covering:
        raise ValueError(f'device_map gives {name} no device; the key "" covers all the rest.')
    return places[max(covering, key=len)]


def _check_names(model: nn.Module, parts: dict[str, nn.Module], places: Places) -> None:
    known = dict(model.named_modules(remove_duplicate=False)) | model.state_dict(keep_vars=True)
    for name, device in places.items():
        if name not in known:
            raise ValueError(f"device_map names {name!r}, which this model does not have.")
        for part in parts:
            if _covers(part, name) and device != _place_of(part, places):
                raise ValueError(f"device_map splits {part}, which has to be on one device.")


def _planned(parts: dict[str, nn.Module], strategy: str) -> Places:
    """Parts fill the GPUs in order: each up to its room, or else to the same share of it."""
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    rooms = [_FULLEST * available_gpu_memory(gpu) for gpu in gpus]
    sizes, places = _sizes(parts), {}
    total = sum(sizes.values())
    if strategy == "auto" and total < rooms[current := torch.cuda.current_device()] / 2:
        return {"": gpus[current]}
    shares = [rooms[0] / 2, *rooms[1:]] if strategy == "balanced_low_0" else rooms
    scale = 1.0 if strategy == "sequential" else total / sum(shares)
    ends, index, used, done = list(accumulate(scale * share for share in shares)), 0, 0, 0
    for name, size in sizes.items():
        while used + size > rooms[index] or (done + size / 2 > ends[index] and size):
            index, used = index + 1, 0
            if index == len(gpus):
                raise MemoryError(
                    f"The model takes {total / 1e9:.1f} GB, and the GPUs have room for "
                    f"{sum(rooms) / 1e9:.1f}. Pass a device_map that puts some blocks on the CPU."
                )
        places[name], used, done = gpus[index], used + size, done + size
    return {"": gpus[0]} | places


def _sizes(parts: dict[str, nn.Module]) -> dict[str, int]:
    """In bytes. A tensor that parts share counts for the first."""
    sizes, seen = dict.fromkeys(parts, 0), set()
    for name, part in parts.items():
        for tensor in _tensors(part):
            for stored in (
                tensor.parts() if isinstance(tensor, SubspaceQuantizedTensor) else [tensor]
            ):
                sizes[name] += 0 if stored.data_ptr() in seen else stored.nbytes
                seen.add(stored.data_ptr())
    return sizes
