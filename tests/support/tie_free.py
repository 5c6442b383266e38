"""Compares two ways to run one quantized model, at every position.

Their floats differ in the last place. Where that lets one code round the other way, every later
logit moves as much as a fault would move it. So the tokens are chosen such that no code is near a
tie: then both ways get the same codes, and must agree closely everywhere.
"""

import copy

import torch
from transformers import DynamicCache

from coquant._compat.pytorch import TorchDispatchMode
from coquant.kernels import ops

NOISE = 4e-6  # ten times what another order of summing makes
TRIALS = 16


class _Jitter(TorchDispatchMode):
    def __init__(self, generator):
        super().__init__()
        self.generator = generator

    def __torch_dispatch__(self, func, _types, args=(), kwargs=None):
        if func in (ops.linear.default, ops.pack_cache.default):
            x, *rest = args
            size = NOISE * x.square().mean(-1, keepdim=True).sqrt()
            args = (x + size * torch.randn(x.shape, generator=self.generator), *rest)
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def tie_free_tokens(model, count, length, seed=0):
    """`[count, length]` ids, for which noise before every quantizer changes no code."""
    generator = torch.Generator().manual_seed(seed)
    return torch.tensor([_tie_free_row(model, length, generator) for _ in range(count)])


def _tie_free_row(model, length, generator):
    row, cache = [], DynamicCache(config=model.config)
    for candidate in torch.randint(2, model.config.vocab_size, (50 * length,), generator=generator):
        trial = copy.deepcopy(cache)
        with _Jitter(generator):
            logits = model(candidate.expand(TRIALS, 1), cache=trial).logits
        if errors(logits, logits[:1]).max() < 1e-4 and _has_one_history(trial):
            row, cache = [*row, int(candidate)], trial
        if len(row) == length:
            return row
    raise AssertionError("no tie-free tokens were found")


def _has_one_history(cache):
    """A cached code that rounds both ways may not show until a later token reads it."""
    held = (getattr(layer, name, None) for layer in cache.layers for name in ("keys", "values"))
    return all((x == x[:1]).all() for x in held if x is not None and x.dtype == torch.uint8)


def errors(got, expected):
    return (got - expected).norm(dim=-1) / expected.norm(dim=-1)


def assert_same_everywhere(got, expected):
    assert got.shape == expected.shape
    assert errors(got, expected).max() < 1e-4, errors(got, expected)
