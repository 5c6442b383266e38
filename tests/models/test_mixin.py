"""A quantized model has new methods, and is still a model of its class to every library."""

import copy
import inspect
import json
import pickle

import pytest
import torch
from accelerate.hooks import ModelHook, add_hook_to_module, remove_hook_from_module
from torch import nn
from transformers import LlamaForCausalLM
from transformers.utils.generic import find_labels

import coquant
from helpers import logits, python, tokens

COPIES = {
    "itself": lambda model: model,
    "shallow": copy.copy,
    "deep": copy.deepcopy,
    "pickled": lambda model: pickle.loads(pickle.dumps(model)),
    "compiled": lambda model: coquant.compile(model, disable=True),
    "replica": lambda model: model._replicate_for_data_parallel(),
}
HOOK_LIFE = """
import gc, pickle, sys
import coquant
from torch.nn.modules.module import _global_module_registration_hooks as hooks
counts = [len(hooks)]
for _ in range(2):
    models = [pickle.load(open(sys.argv[1], "rb")) for _ in range(2)]
    for _ in range(2):
        counts.append(len(hooks))
        models.pop()
        gc.collect()
    counts.append(len(hooks))
print(*counts)
"""


@pytest.mark.parametrize("kind", COPIES)
def test_the_class_looks_like_its_own(packed_llama, kind):
    model = COPIES[kind](packed_llama)
    assert isinstance(model, LlamaForCausalLM) and str(type(model)) == str(LlamaForCausalLM)
    assert model.can_generate() and not model.is_custom_code()
    assert find_labels(type(model)) == ["labels"]
    for name in ("__init__", "forward", "generate"):
        own = getattr(LlamaForCausalLM, name)
        assert inspect.signature(getattr(type(model), name)) == inspect.signature(own)


@pytest.mark.parametrize("kind", COPIES)
def test_a_copy_runs_its_own_layers(packed_llama, kind):
    original = copy.deepcopy(packed_llama)
    model = COPIES[kind](original)
    model._modules = model._modules | {"lm_head": nn.Identity()}  # as DataParallel does
    with torch.no_grad():
        expected = packed_llama.model(tokens(2, 5)).last_hidden_state
    assert torch.equal(logits(model, tokens(2, 5)), expected)
    assert not [name for name, value in vars(model).items() if inspect.isroutine(value)]


def test_a_checkpoint_names_the_plain_class(packed_llama, tmp_path):
    packed_llama.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    assert config["architectures"] == ["LlamaForCausalLM"]
    assert type(type(packed_llama).from_pretrained(tmp_path)) is type(packed_llama)


def test_the_class_still_builds_float_models(llama, packed_llama, tmp_path):
    llama.save_pretrained(tmp_path)
    loaded = type(packed_llama).from_pretrained(tmp_path)
    assert type(loaded) is type(type(packed_llama)(llama.config)) is LlamaForCausalLM
    assert torch.equal(logits(loaded), logits(llama))


def test_a_later_change_to_the_plain_class_holds(packed_llama, monkeypatch):
    monkeypatch.setattr(LlamaForCausalLM, "forward", lambda _self, ids: -ids)
    assert packed_llama(5) == -5


@pytest.mark.filterwarnings("error")
def test_accelerates_hooks_come_and_go(packed_llama):
    class Negate(ModelHook):
        def post_forward(self, module, output):
            return type(output)(logits=-output.logits)

    model = add_hook_to_module(copy.deepcopy(packed_llama), Negate())
    assert torch.equal(logits(model), -logits(packed_llama))
    compiled = coquant.compile(remove_hook_from_module(model), disable=True)
    assert compiled.forward.__self__ is compiled is not model
    assert torch.equal(logits(model), logits(packed_llama))


def test_a_subclass_keeps_its_forward_pass(packed_llama):
    class Negated(type(packed_llama)):
        def forward(self, ids):
            output = super().forward(ids)
            return type(output)(logits=-output.logits)

    model = copy.deepcopy(packed_llama)
    model.__class__ = Negated
    with pytest.warns(UserWarning, match="runs uncompiled"):
        compiled = coquant.compile(model)
    for each in (compiled, copy.deepcopy(model)):
        assert torch.equal(logits(each), -logits(packed_llama))


@pytest.mark.slow
def test_the_hook_for_adapters_lives_as_long_as_a_packed_layer(packed_llama, tmp_path):
    (tmp_path / "model").write_bytes(pickle.dumps(packed_llama))
    assert python("-c", HOOK_LIFE, tmp_path / "model").stdout.split() == list("0110110")
