"""Every method is a setting of one pipeline. docs/recipes.md compares them."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any, Literal

from coquant.models.activation_bits import ACTIVATION_BITS_RULE, ActivationBits, is_activation_bits

FEWEST_BITS, MOST_BITS = 2.5, 8
SIZING = ("bits", "size", "kl")  # the overrides that hand every width to the budget
OBJECTIVES = ("joint", "activation", "weight")
Basis = Literal["reflector", "permutation", "none"]


@dataclass(frozen=True)
class Recipe:
    """The defaults are the paper's method. The first group is what users may override."""

    name: str
    low_bits: int = 4
    high_bits: int = 8
    high_fraction: float = 1 / 8
    objective: str = "joint"
    kv_cache: bool | None = None  # None: wherever the model allows it
    head_bits: int | Literal["auto"] | None = "auto"
    seed: int = 0
    bits: float | None = None  # per block weight, all counted
    size: int | None = None  # bytes of the checkpoint's safetensors files
    kl: float | None = None  # the predicted loss, in nats, that chooses the size
    activation_bits: ActivationBits | None = None  # None: `low_bits`, or the budget's choice

    basis: Basis = "reflector"
    inner_basis: Basis = "none"  # at the feed-forward inner site
    inner_rank: int = 72  # at a high eighth; the site is wide, so its reflector is kept thin
    mixing: bool = True
    gptq: bool = True
    fold_gains: bool = True
    centre: bool = False
    balance: bool = False
    clip: bool = False
    weigh_sink: bool = False
    share_budget: bool = False  # each site gets its own high width and rank
    share_widths: bool = False  # and each linear its own widths
    two_sided: bool = False
    unshrink: bool = False
    damp_by_data: bool = False
    trellis: bool = False  # codes of 2 to 5 bits; they need mixing, which makes weights Gaussian

    @property
    def is_sized(self) -> bool:
        return any(getattr(self, name) is not None for name in SIZING)

    @property
    def prompt_bits(self) -> int | None:
        bits = self.activation_bits
        return bits[0] if isinstance(bits, tuple) else bits


_DEFAULT = Recipe(
    "default",
    inner_basis="reflector",
    fold_gains=False,
    centre=True,
    balance=True,
    clip=True,
    weigh_sink=True,
    share_budget=True,
    share_widths=True,
    two_sided=True,
    unshrink=True,
    damp_by_data=True,
    trellis=True,
)
_PLAIN = Recipe("gptq", high_fraction=0, basis="permutation", mixing=False, fold_gains=False)

RECIPES = {
    recipe.name: recipe
    for recipe in (
        _DEFAULT,
        replace(_DEFAULT, name="w4a8", activation_bits=8),
        Recipe("paper"),
        Recipe("resq", objective="activation"),
        replace(
            _PLAIN,
            name="quik",
            high_fraction=1 / 8,
            objective="activation",
            inner_basis="permutation",
        ),
        Recipe("quarot", high_fraction=0),
        _PLAIN,
        replace(_PLAIN, name="rtn", gptq=False),
    )
}


def _integer(value: object, least: int, most: int) -> bool:
    return type(value) is int and least <= value <= most


def _number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _bytes(size: object) -> int:
    """Of a number, or of a text such as "4GB" or "3.5 GiB"; 0 for anything else."""
    if not isinstance(size, str):
        return int(size) if _number(size) else 0  # type: ignore[call-overload]
    if not (match := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(?:([kmgt])(i?))?b?", size.strip().lower())):
        return 0
    number, prefix, binary = match.groups()
    power = " kmgt".index(prefix or " ")
    return round(float(number) * (1024 if binary else 1000) ** power)


OVERRIDES = {
    "low_bits": ("an integer from 2 to 8", lambda v: _integer(v, 2, 8)),
    "high_bits": ("an integer from 2 to 8", lambda v: _integer(v, 2, 8)),
    "high_fraction": ("from 0 to 0.5", lambda v: isinstance(v, int | float) and 0 <= v <= 0.5),
    "objective": (f"one of {', '.join(OBJECTIVES)}", lambda v: v in OBJECTIVES),
    "kv_cache": ("True or False", lambda v: isinstance(v, bool)),
    "head_bits": ("an integer from 4 to 8, or None", lambda v: v is None or _integer(v, 4, 8)),
    "seed": ("a non-negative integer", lambda v: _integer(v, 0, 2**63 - 1)),
    "bits": (f"a number from {FEWEST_BITS} to {MOST_BITS}", _number),
    "size": ("a number of bytes, or a text such as '4GB'", lambda v: _bytes(v) > 0),
    "kl": ("a positive number", lambda v: _number(v) and v > 0),
    "activation_bits": (ACTIVATION_BITS_RULE, is_activation_bits),
}
OPTIONAL = (*SIZING, "activation_bits")  # None is as good as not given


def make_recipe(name: str, **overrides: Any) -> Recipe:
    """A named recipe with a user's overrides, all checked."""
    if name not in RECIPES:
        raise ValueError(f"Unknown recipe {name!r}; choose from {', '.join(RECIPES)}.")
    overrides = {k: v for k, v in overrides.items() if v is not None or k not in OPTIONAL}
    for key, value in overrides.items():
        if key not in OVERRIDES:
            raise TypeError(f"Unknown override {key!r}; choose from {', '.join(OVERRIDES)}.")
        rule, holds = OVERRIDES[key]
        if not holds(value):
            raise ValueError(f"{key} must be {rule}, not {value!r}.")
    recipe = replace(RECIPES[name], **overrides)
    if "size" in overrides:
        recipe = replace(recipe, size=_bytes(overrides["size"]))
    if isinstance(overrides.get("activation_bits"), list):
        recipe = replace(recipe, activation_bits=tuple(overrides["activation_bits"]))
    if overrides.keys() & {"low_bits", "high_bits"}:
        recipe = replace(recipe, share_widths=False)
    if recipe.is_sized:
        _check_sized(recipe, set(overrides))
    if recipe.high_bits < recipe.low_bits:
        raise ValueError(
            f"high_bits ({recipe.high_bits}) must be at least low_bits ({recipe.low_bits})."
        )
    return recipe


def _check_sized(recipe: Recipe, given: set[str]) -> None:
    if not recipe.share_budget:
        raise ValueError(f"{recipe.name} has one size; bits, size and kl need default or w4a8.")
    if len(rivals := sorted(given & {*SIZING, "low_bits", "high_bits", "high_fraction"})) > 1:
        raise ValueError(f"{' and '.join(rivals)} each decide the size; give only one of them.")
    if recipe.bits is not None and not FEWEST_BITS <= recipe.bits <= MOST_BITS:
        nearest = min(max(recipe.bits, FEWEST_BITS), MOST_BITS)
        raise ValueError(
            f"bits must be from {FEWEST_BITS} to {MOST_BITS}, not {recipe.bits}; the nearest is "
            f"bits={nearest}."
        )
