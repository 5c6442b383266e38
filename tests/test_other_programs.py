"""The habits of transformers' users work: quantizing while loading, and stock tools."""

import json

import pytest
import torch
from cli.folders import float_source, run, tree
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM

import coquant
from helpers import logits, python, quantized, tiny, tokens

WITHOUT_COQUANT = """
import sys, transformers
sys.modules["coquant"] = None
for trust, wanted in (False, "trust_remote_code=True"), (True, "Install the coquant package"):
    try:
        transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1], trust_remote_code=trust)
    except (ValueError, ImportError) as error:
        assert wanted in str(error), error
    else:
        raise SystemExit("It loaded.")
del sys.modules["coquant"]
"""
PIPELINE = """
generator = transformers.pipeline("text-generation", sys.argv[1], trust_remote_code=True)
(answer,) = generator("abc", max_new_tokens=5, do_sample=False, return_tensors=True)
print(answer["generated_token_ids"])
"""
LM_EVAL = """
import sys
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
assert "coquant" not in sys.modules
model = HFLM(sys.argv[1], trust_remote_code=True, device="cpu")
print(model.loglikelihood([Instance("loglikelihood", {}, ("abc", "de"), 0)])[0][0])
"""
SENTENCES = """
import sys
from sentence_transformers import SentenceTransformer
assert "coquant" not in sys.modules
print(SentenceTransformer(sys.argv[1], trust_remote_code=True).encode("abc").tolist())
"""


@pytest.fixture
def packed(packed_llama, tokenizer, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_MODULES_CACHE", str(tmp_path / "modules"))
    return float_source(tmp_path / "packed", tokenizer, packed_llama)


def last_line(script, folder):
    return json.loads(python("-c", script, folder).stdout.splitlines()[-1])


@pytest.mark.parametrize("family", ["Llama 3", "GPT-2", "Mixtral"])
def test_quantizing_while_loading_gives_what_the_two_calls_give(family, tmp_path):
    tiny(family).save_pretrained(tmp_path / "float")
    config = coquant.QuantizationConfig(iter(tokens()), samples=8, recipe="w4a8", bits=7)
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "float", quantization_config=config)
    expected = AutoModelForCausalLM.from_pretrained(tmp_path / "float")
    expected = quantized(expected, "w4a8", bits=7)
    assert torch.equal(logits(model), logits(expected)) and "w4a8" in repr(config)
    model.save_pretrained(tmp_path / "got")
    expected.save_pretrained(tmp_path / "expected")
    assert tree(tmp_path / "got") == tree(tmp_path / "expected")


def test_quantizing_while_loading_needs_no_data_and_refuses_mistakes(float_folder, packed):
    config = coquant.QuantizationConfig(samples=2, seq_len=16, recipe="rtn")
    model = AutoModelForCausalLM.from_pretrained(float_folder, quantization_config=config)
    assert coquant.footprint(model).code_bits_per_weight == 4
    with pytest.raises(ValueError, match="is quantized"):
        AutoModelForCausalLM.from_pretrained(packed, quantization_config=config)
    with pytest.raises(TypeError, match="bitz"):
        coquant.QuantizationConfig(bitz=4)
    with pytest.raises(ValueError, match="coquant.QuantizationConfig"):
        settings = {"quant_method": "coquant", "bits": 4}
        AutoModelForCausalLM.from_pretrained(float_folder, quantization_config=settings)


def test_with_coquant_imported_the_folders_code_never_runs(packed, packed_llama):
    (packed / "configuration_coquant.py").write_text("raise SystemExit('It ran.')")
    for trust in (None, False, True):
        for load in (coquant.load, AutoModelForCausalLM.from_pretrained):
            model = load(packed, trust_remote_code=trust)
            assert torch.equal(logits(model), logits(packed_llama))
            assert not hasattr(model.config, "auto_map")
    assert run("generate", packed, "abc", "--max-new-tokens", 1) == run("verify", packed) == 0


def test_a_pipeline_finds_coquant_or_says_that_it_is_missing(packed, packed_llama, tokenizer):
    ids = tokenizer("abc", return_tensors="pt").input_ids
    expected = packed_llama.generate(ids, max_new_tokens=5, do_sample=False)[0]
    assert last_line(WITHOUT_COQUANT + PIPELINE, packed) == expected.tolist()


@pytest.mark.slow
def test_lm_eval(packed, packed_llama, tokenizer):
    ids = tokenizer("abcde", return_tensors="pt").input_ids
    expected = logits(packed_llama, ids)[0, 2:4].log_softmax(-1).gather(1, ids[0, 3:, None]).sum()
    assert last_line(LM_EVAL, packed) == pytest.approx(float(expected), abs=1e-3)


@pytest.mark.slow
def test_sentence_transformers(tokenizer, float_folder, tmp_path, monkeypatch):
    from sentence_transformers import SentenceTransformer, models

    monkeypatch.setenv("HF_MODULES_CACHE", str(tmp_path / "modules"))
    sizes = {"hidden_size": 64, "intermediate_size": 96, "num_attention_heads": 2}
    config = AutoConfig.for_model("bert", vocab_size=211, num_hidden_layers=1, **sizes)
    bare = float_source(tmp_path / "bare", tokenizer, AutoModel.from_config(config))
    steps = [models.Transformer(str(bare)), models.Pooling(64, "cls"), models.Dense(64, 24)]
    steps[0].tokenizer.pad_token = "<unk>"
    (original := SentenceTransformer(modules=steps)).save(str(tmp_path / "float"))
    data = "--data", float_folder.parent / "data.txt", "--samples", 4, "--seq-len", 64
    assert run("quantize", tmp_path / "float", "-o", tmp_path / "out", *data) == 0
    got = torch.tensor(last_line(SENTENCES, tmp_path / "out"))
    assert torch.cosine_similarity(got, original.encode("abc", convert_to_tensor=True), 0) > 0.99
