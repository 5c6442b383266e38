import copy

import peft
import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torchao.quantization import quantize_

import coquant
from bench.lib.tiny_models import tiny_model
from bench.sweep import Choices, worst_error
from helpers import EIGHT_BITS, distance, logits, quantized, tiny, tokens

pytestmark = pytest.mark.filterwarnings("ignore:Left in float", "ignore:More varied")


def lora(**options):
    """Not zero at the start, so that it shows in the outputs."""
    defaults = {"r": 4, "lora_alpha": 2, "target_modules": "all-linear", "init_lora_weights": False}
    return peft.LoraConfig(**defaults | options)


def adapted(model, seed=0, **options):
    torch.manual_seed(seed)
    return peft.get_peft_model(copy.deepcopy(model), lora(**options))


def gradients(model, **options):
    model.zero_grad()
    model(tokens(2, 24), labels=tokens(2, 24), **options).loss.backward()
    return {name: p.grad.clone() for name, p in model.named_parameters() if p.requires_grad}


@pytest.mark.parametrize("kind", ["gemma2", "gpt2", "gemma4_text", "gpt_oss", "deepseek_v3"])
def test_every_gradient_is_close_to_the_float_models(kind):
    original = tiny_model(kind)
    if kind == "gemma4_text":  # It scales no scores, so at a gain of one softmax magnifies noise.
        for layer in original.model.layers:
            layer.self_attn.q_norm.weight.data /= 2
    coquant.calibrate(original, tokens())  # GPT-2's adapters then have one layout in both
    targets = {"target_modules": r".*attn\.\w*(proj|attn|mqa)"}
    model = adapted(quantized(original, **EIGHT_BITS), **targets)
    with Choices() as choices:
        expected = gradients(adapted(original, **targets))
    for use_cache in (True, False):
        with Choices(choices):
            got = gradients(model, use_cache=use_cache)
        assert got.keys() == expected.keys() and len(got) >= 8
        for name in expected:
            assert distance(got[name], expected[name]) < 0.15, name


def test_training_lowers_the_loss_and_keeps_no_float_weight(packed_llama):
    model, ids = adapted(packed_llama, init_lora_weights=True, lora_alpha=16).train(), tokens(2, 24)
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 0.01)
    shapes, losses = set(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: shapes.add(t.shape) or t, lambda t: t):
        for _ in range(15):
            losses.append(model(ids, labels=ids).loss)
            losses[-1].backward()
            optimizer.step()
            optimizer.zero_grad()
    assert losses[-1] < 0.75 * losses[0]
    weights = [m.weight for m in packed_llama.modules() if isinstance(m, nn.Linear)]
    assert not shapes & {shape for w in weights for shape in (w.shape, w.shape[::-1])}
    with model.disable_adapter():
        assert torch.equal(logits(model.eval()), logits(packed_llama))


def test_checkpointing_changes_no_gradient(packed_llama):
    model = adapted(packed_llama).train()
    expected = gradients(model)
    model.gradient_checkpointing_enable()
    torch.testing.assert_close(gradients(model), expected)


def test_adapters_save_load_and_switch(packed_llama, tmp_path):
    first, second = adapted(packed_llama), adapted(packed_llama, seed=1, r=2)
    first.save_pretrained(tmp_path / "first")
    second.save_pretrained(tmp_path / "second")
    packed_llama.save_pretrained(tmp_path / "base")
    model = peft.PeftModel.from_pretrained(coquant.load(tmp_path / "base"), tmp_path / "first")
    model.load_adapter(tmp_path / "second", "second")
    assert distance(logits(first), logits(second)) > 0.1
    assert torch.equal(logits(model), logits(first))
    model.set_adapter("second")
    assert torch.equal(logits(model), logits(second))
    assert torch.equal(logits(model.unload()), logits(packed_llama))


@pytest.mark.parametrize("family", ["Llama 3", "GPT-2"])
def test_a_model_with_an_adapter_quantizes_around_it(family, tmp_path):
    original = adapted(tiny(family)).eval()
    model = quantized(original, **EIGHT_BITS)
    with original.disable_adapter():
        assert distance(logits(model), logits(original)) > 0.1
    assert distance(logits(model), logits(original)) < 0.05
    before = dict(original.named_parameters())
    for name, parameter in model.named_parameters():
        if "lora_" in name:
            assert type(parameter) is nn.Parameter and torch.equal(parameter, before[name])
        elif name.endswith("base_layer.weight"):
            assert isinstance(parameter, coquant.SubspaceQuantizedTensor)
    expected = logits(model)
    model.save_pretrained(tmp_path / "adapter")
    model.unload().save_pretrained(tmp_path / "base")
    loaded = peft.PeftModel.from_pretrained(coquant.load(tmp_path / "base"), tmp_path / "adapter")
    assert torch.equal(logits(loaded), expected)


@pytest.mark.parametrize("adapter_first", [False, True])
def test_merging_is_refused_and_changes_nothing(llama, packed_llama, adapter_first):
    model = quantized(adapted(llama)) if adapter_first else adapted(packed_llama)
    expected = logits(model)
    for merge in (model.merge_adapter, model.merge_and_unload):
        with pytest.raises(ValueError, match="merge it there and quantize"):
            merge()
    assert torch.equal(logits(model), expected)


def test_the_way_out_of_merging(llama, packed_llama, tmp_path):
    trained = adapted(quantized(llama, **EIGHT_BITS))
    trained.save_pretrained(tmp_path)
    merged = peft.PeftModel.from_pretrained(copy.deepcopy(llama), tmp_path).merge_and_unload()
    quantize_(merged, coquant.coquant_config(coquant.calibrate(merged, tokens()), **EIGHT_BITS))
    assert distance(logits(merged), logits(trained)) < 0.07


def test_a_module_that_is_trained_in_full_gets_a_float_copy(tmp_path):
    packed = quantized(tiny("Llama 2"), **EIGHT_BITS)
    model = adapted(packed, modules_to_save=["lm_head", "embed_tokens"])
    assert distance(logits(model), logits(adapted(packed))) < 0.05
    trained = [g for name, g in gradients(model).items() if "modules_to_save" in name]
    assert len(trained) == 2 and all(gradient.any() for gradient in trained)
    model.save_pretrained(tmp_path)
    assert torch.equal(logits(peft.PeftModel.from_pretrained(packed, tmp_path)), logits(model))


def test_an_adapter_on_the_embedding_must_come_first(llama, packed_llama):
    with pytest.raises(ValueError, match="adapter before quantizing"):
        adapted(packed_llama, target_modules=["embed_tokens"])
    original = adapted(llama, target_modules=["embed_tokens", "lm_head"])
    assert distance(logits(quantized(original, **EIGHT_BITS)), logits(original)) < 0.05


def test_experts_with_an_adapter_stay_in_float():
    original = adapted(tiny("Mixtral"))
    model = quantized(original, **EIGHT_BITS)
    with Choices() as choices:
        expected = logits(original)
    with Choices(choices):
        assert distance(logits(model), expected) < 0.05
    floats = coquant.footprint(model.get_base_model()).left_in_float
    assert any("experts" in name and "adapter" not in name for name in floats)


@pytest.mark.slow
def test_a_peft_model_compiles_and_exports_with_its_adapter(llama):
    model = adapted(quantized(llama, **EIGHT_BITS), task_type="CAUSAL_LM").eval()
    ids = tokens(2, 24, seed=1)
    expected = logits(model)
    with model.disable_adapter():
        assert worst_error(logits(model), expected) > 0.3
    counter = CompileCounterWithBackend("eager")
    compiled = coquant.compile(model, backend=counter)
    first = compiled.generate(
        ids, max_new_tokens=1, output_logits=True, return_dict_in_generate=True
    )
    assert counter.frame_count and worst_error(first.logits[0], expected[:, -1]) < 0.04
    assert worst_error(logits(compiled), expected) < 0.04
    assert worst_error(coquant.export(model).module()(ids), expected) < 0.04
