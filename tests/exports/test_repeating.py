"""A block is traced once, and stands only for blocks that do the same."""

import pytest
import torch
from tie_free import assert_same_everywhere, tie_free_tokens

import coquant
from coquant.exports.blocks import find_kinds
from coquant.exports.buffers import empty_buffers
from coquant.runtime.plain import plain_copy
from helpers import logits, mixed_widths, quantized, tiny, tokens


def kinds(model):
    """For each block, the first that is like it, or None if it can stand for none."""
    copied = plain_copy(model)
    with torch.no_grad():
        found = find_kinds(_Logits(copied), (tokens(2, 3),))
    blocks = next(m for m in copied.modules() if isinstance(m, torch.nn.ModuleList))
    steps = [found[block].steps if block in found else None for block in blocks]
    return [each and steps.index(each) for each in steps]


class _Logits(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, ids):
        return self.model(ids, use_cache=False).logits


def test_one_trace_serves_blocks_of_any_widths():
    model, traces = mixed_widths(tiny(num_hidden_layers=4)), []
    for block in model.model.layers:
        block.mlp.register_forward_hook(lambda *_: traces.append(torch.compiler.is_exporting()))
    step, ids = coquant.export(model, cache=True, max_length=8), tie_free_tokens(model, 2, 5)
    assert sum(traces) == 1
    got, *_ = step.module()(ids, torch.tensor([0]), *empty_buffers(model, ids, 8))
    assert_same_everywhere(got, logits(model, ids))


@pytest.mark.parametrize(
    "family, settings, expected",
    [
        ("Llama 3", {}, [0, 0, 0, 0]),
        ("SmolLM3", {}, [0, 1, 0, 1]),  # every second one has no rotary embedding
        ("GPT-2", {"scale_attn_by_inverse_layer_idx": True}, [0, 1, 2, 3]),
    ],
)
def test_blocks_that_compute_otherwise_are_told_apart(family, settings, expected):
    assert kinds(quantized(tiny(family, num_hidden_layers=4, **settings), "rtn")) == expected


def test_a_block_with_another_effect_is_traced_itself():
    model, kept = quantized(tiny(num_hidden_layers=4), "rtn"), {}
    layers = model.model.layers
    layers[1].mlp.register_forward_hook(lambda _, __, output: kept.update(inner=output))
    model.model.norm.register_forward_hook(lambda _, __, output: output + kept["inner"])
    layers[2].mlp.register_forward_hook(lambda _, __, output: -output)
    assert kinds(model) == [0, None, 2, 0]
    ids = tie_free_tokens(model, 2, 5)
    assert_same_everywhere(coquant.export(model).module()(ids), logits(model, ids))
