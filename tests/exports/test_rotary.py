import pytest
import torch
from tie_free import assert_same_everywhere, tie_free_tokens

import coquant
from helpers import logits, quantized, tiny, tokens


@pytest.mark.parametrize("cache", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_longrope_switches_its_frequencies_in_a_program(cache):
    factors = {"short_factor": [1.0] * 8, "long_factor": [3.0] * 8}
    rope = {"rope_type": "longrope", "rope_theta": 1e4, "original_max_position_embeddings": 8}
    model = quantized(tiny(num_hidden_layers=1, rope_parameters=rope | factors), data=tokens(64, 8))
    program = coquant.export(model, max_length=16, cache=cache, batch_size=1)
    assert not program.graph_signature.buffers_to_mutate
    state = [torch.zeros_like(x) for x in program.example_inputs[0][1:]]
    for length in (6, 12, 6):
        ids = tie_free_tokens(model, 1, length)
        got = program.module()(ids, *state)
        assert_same_everywhere(got[0] if cache else got, logits(model, ids))
