"""Runs a model once, and records what each module saw."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary
from transformers import Cache, PreTrainedModel

from coquant._compat.hub_kernels import without_hub_kernels
from coquant._compat.pytorch import tree_leaves, tree_map_only
from coquant.models.copies import patched
from coquant.models.offload import execution_device
from coquant.models.upcasting import upcasting
from coquant.structure.parts import Batch


@dataclass
class ModuleCall:
    """Tensors are known by number, so that watching holds no activations."""

    name: str
    module: Any
    input: int | None  # the first argument, if it is a tensor
    output: int | None = None  # likewise the first result
    extra_outputs: int | None = None  # if it returns a tuple, how many items follow the first
    cache: Any = None  # the cache that it was given
    attended: tuple[Tensor, Tensor, Tensor] | None = None  # query, key, value
    options: list[str] = field(default_factory=list)  # other tensors that attention was given
    example: tuple[Any, Any, Any] | None = None  # arguments, keywords, result: if asked for


class Watched(NamedTuple):
    calls: list[ModuleCall]  # in the order of their start
    output: Any
    borrowed: set[int]  # ids of weights that were used other than by calling their layer


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """For a while, dropout is off and each layer runs its own code, which has a gradient."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with without_hub_kernels(model):
            model.eval()
            yield
    finally:
        for module, training in modes:
            module.training = training


def run(model: nn.Module, batch: Batch, use_cache: bool = False) -> Any:
    device = execution_device(model)
    args, kwargs = tree_map_only(Tensor, lambda tensor: tensor.to(device), tuple(batch))
    if isinstance(model, PreTrainedModel) and is_decoder(model):
        kwargs = {**kwargs, "use_cache": use_cache}
    with upcasting(model):
        return model(*args, **kwargs)


def is_decoder(model: nn.Module) -> bool:
    return any(getattr(m, "is_causal", False) is True for m in model.modules()) or (
        isinstance(model, PreTrainedModel) and model.can_generate()
    )


def reads_texts_joined(model: PreTrainedModel) -> bool:
    """An encoder, or a decoder that only embeds, sees its texts one by one, as it will in use."""
    return model.can_generate() and not model.config.is_encoder_decoder


def first_argument(args: tuple[object, ...], kwargs: dict[str, object]) -> Any:
    return args[0] if args else kwargs.get("hidden_states", next(iter(kwargs.values()), None))


def first_output(output: object) -> Any:
    return output[0] if isinstance(output, tuple | list) and output else output


def is_close(got: Tensor, expected: Tensor) -> bool:
    """Equal but for rounding. Values that are not finite get their own error later."""
    if got.shape != expected.shape:
        return False
    tolerance = 1e-3 if got.dtype == expected.dtype == torch.float32 else 0.1
    return not (got.float() - expected.float()).norm() > tolerance * expected.float().norm()


@torch.no_grad()
def watch(
    model: nn.Module,
    batch: Batch,
    use_cache: bool = False,
    wants_example: Callable[[nn.Module], bool] = lambda _: False,
) -> Watched:
    calls: list[ModuleCall] = []
    running: list[ModuleCall] = []
    numbers, unused = WeakIdKeyDictionary(), count()

    def number(value: object) -> int | None:
        return numbers.setdefault(value, next(unused)) if isinstance(value, Tensor) else None

    def enter(
        name: str, module: nn.Module, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> None:
        cache = next((v for v in (*args, *kwargs.values()) if isinstance(v, Cache)), None)
        running.append(ModuleCall(name, module, number(first_argument(args, kwargs)), cache=cache))
        calls.append(running[-1])

    def leave(
        module: nn.Module, args: tuple[object, ...], kwargs: dict[str, object], output: object
    ) -> None:
        call = running.pop()
        call.output = number(first_output(output))
        call.extra_outputs = len(output) - 1 if isinstance(output, tuple | list) else None
        if wants_example(module):  # cloned, since the model may go on to add to them in place
            call.example = tree_map_only(Tensor, Tensor.clone, (args, kwargs, output))

    def attended(query: Tensor, key: Tensor, value: Tensor, options: dict[str, object]) -> None:
        running[-1].attended = query, key, value
        running[-1].options = [name for name, option in options.items() if torch.is_tensor(option)]

    with ExitStack() as stack:
        stack.enter_context(evaluating(model))
        for name, module in model.named_modules():
            stack.enter_context(
                module.register_forward_pre_hook(partial(enter, name), with_kwargs=True)
            )
            stack.enter_context(module.register_forward_hook(leave, with_kwargs=True))
            stack.enter_context(patched(module, "coquant_watch", attended))
        uses = stack.enter_context(_WeightUses(model, running))
        return Watched(calls, run(model, batch, use_cache), uses.borrowed)


class _WeightUses(TorchFunctionMode):
    """Notes the weights on which the model's own code computes. A packed weight can only be
    multiplied by its own layer, or have rows looked up."""

    def __init__(self, model: nn.Module, running: list[ModuleCall]) -> None:
        super().__init__()
        self.running = running
        self.weights = {id(p): p for p in model.parameters() if p.dim() > 1 and not p.is_meta}
        self.borrowed: set[int] = set()

    def __torch_function__(
        self,
        func: Callable[..., object],
        _types: tuple[type, ...],
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        result = func(*args, **kwargs or {})
        used = {id(value) for value in tree_leaves((args, kwargs))} & self.weights.keys()
        if used and isinstance(first_output(result), Tensor) and not _looks_up(func, args):
            module = self.running[-1].module
            owned = () if isinstance(module, nn.Embedding) else module.parameters(recurse=False)
            self.borrowed |= used - set(map(id, owned))
        return result


def _looks_up(func: Callable[..., object], args: tuple[object, ...]) -> bool:
    if func is not Tensor.__getitem__:
        return func is F.embedding
    rows, *columns = args[1] if isinstance(args[1], tuple) else (args[1],)
    return isinstance(rows, int | Tensor) and all(c == slice(None) for c in columns)
