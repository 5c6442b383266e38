import pytest
import torch
from torch import nn

import coquant
from bench import sweep
from bench.lib.tiny_models import tiny_model
from coquant.models.experts import Experts
from helpers import EIGHT_BITS, logits, quantized, tokens

pytestmark = pytest.mark.filterwarnings("ignore:Left in float", "ignore:More varied")

KINDS = {
    "gemma3n_text": "shared keys and values, and several streams",
    "gemma4_text": "shared keys and values, handed on in a dictionary",
    "gpt_oss": "sinks, and transposed experts with biases and their own gate",
    "llama4_text": "stacked experts",
    "deepseek_v3": "latent attention",
    "falcon_h1": "attention and a state in one block, and an infinite setting",
    "olmo": "no float parameter left",
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_family_of_its_own_kind(kind):
    outcome = sweep.try_type(kind)
    assert (outcome.status, outcome.cache) == ("works", "packed")
    assert outcome.packed > 0.97
    # The random Gemma 4 magnifies any noise, so "works" holds it to what 1% in its weights does.
    assert outcome.error < sweep.TOLERANCE or kind == "gemma4_text"


def test_the_sweep_sees_a_wrong_model(monkeypatch):
    def without_bias(self, name, expert, x, _tables):
        return self.linears(name)[expert](x)

    def forgetful(model, *args):
        quantize_(model, *args)
        monkeypatch.setattr(Experts, "_project", without_bias)

    quantize_ = sweep.quantize_
    monkeypatch.setattr(sweep, "quantize_", forgetful)
    assert sweep.try_type("gpt_oss").status == "wrong"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gemma4_text", "gpt_oss", "deepseek_v3"])
def test_compile(kind):
    torch._dynamo.reset()
    model, ids = quantized(tiny_model(kind), data=tokens(2, 48), **EIGHT_BITS), tokens(2, 10)
    got, _ = sweep.read_and_continue(coquant.compile(model, backend="eager"), ids, 8)
    assert sweep.worst_error(got, sweep.read_and_continue(model, ids, 8)[0]) < 0.05


def test_the_docs_hold_the_record():
    record = sweep.read_record()
    assert sweep.summary(record) in sweep.DOCS.read_text(encoding="utf-8")
    assert not [name for name, outcome in record.items() if outcome.status in sweep.FAILURES]


def test_layers_that_share_keys_share_their_bytes():
    model = quantized(tiny_model("gemma4_text"))
    layers = model(tokens(1, 5)).cache.layers
    held = sum(
        layer.keys.nbytes + layer.values.nbytes for layer in layers if layer.keys is not None
    )
    assert held == 5 * coquant.footprint(model).cache_bytes_per_token


@pytest.mark.parametrize("bits, error", [("auto", 0.05), (8, 0.0125)])
def test_an_untied_embedding_is_packed(bits, error):
    original = tiny_model("llama")
    model = quantized(original, **({} if bits == "auto" else {"head_bits": bits}))
    table, rows = model.get_input_embeddings(), torch.arange(211)
    assert isinstance(table.weight, coquant.SubspaceQuantizedTensor)
    assert sweep.worst_error(table(rows), original.get_input_embeddings()(rows).detach()) < error


def test_head_bits_none_leaves_the_embedding_too():
    model = quantized(tiny_model("llama"), head_bits=None)
    assert type(model.get_input_embeddings().weight) is nn.Parameter


def test_a_latent_cache_serves_any_attention():
    model = quantized(tiny_model("deepseek_v3"), low_bits=8)
    with sweep.Choices() as choices:
        expected = logits(model)
    model.set_attn_implementation("eager")
    with sweep.Choices(choices):
        assert sweep.worst_error(logits(model), expected) < 0.03
