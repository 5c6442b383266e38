"""Every method is a setting of one pipeline. docs/recipes.md compares them."""

from dataclasses import dataclass, replace
from typing import Any, Literal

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

    activation_bits: int | None = None  # None: as the weights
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
    share_budget: bool = False


_DEFAULT = Recipe(
    "default",
    inner_basis="reflector",
    fold_gains=False,
    centre=True,
    balance=True,
    clip=True,
    weigh_sink=True,
    share_budget=True,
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


OVERRIDES = {
    "low_bits": ("an integer from 2 to 8", lambda v: _integer(v, 2, 8)),
    "high_bits": ("an integer from 2 to 8", lambda v: _integer(v, 2, 8)),
    "high_fraction": ("from 0 to 0.5", lambda v: isinstance(v, int | float) and 0 <= v <= 0.5),
    "objective": (f"one of {', '.join(OBJECTIVES)}", lambda v: v in OBJECTIVES),
    "kv_cache": ("True or False", lambda v: isinstance(v, bool)),
    "head_bits": ("an integer from 4 to 8, or None", lambda v: v is None or _integer(v, 4, 8)),
    "seed": ("a non-negative integer", lambda v: _integer(v, 0, 2**63 - 1)),
}


def make_recipe(name: str, **overrides: Any) -> Recipe:
    """A named recipe with a user's overrides, all checked."""
    if name not in RECIPES:
        raise ValueError(f"Unknown recipe {name!r}; choose from {', '.join(RECIPES)}.")
    for key, value in overrides.items():
        if key not in OVERRIDES:
            raise TypeError(f"Unknown override {key!r}; choose from {', '.join(OVERRIDES)}.")
        rule, holds = OVERRIDES[key]
        if not holds(value):
            raise ValueError(f"{key} must be {rule}, not {value!r}.")
    recipe = replace(RECIPES[name], **overrides)
    if recipe.high_bits < recipe.low_bits:
        raise ValueError(
            f"high_bits ({recipe.high_bits}) must be at least low_bits ({recipe.low_bits})."
        )
    return recipe
