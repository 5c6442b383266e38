"""Kept measurements give the model that a fresh run gives, without running the float model."""

import copy
from types import SimpleNamespace

import pytest
import torch
from torchao.quantization import quantize_

import coquant
from coquant.quantize.capture.runner import BlockRunner
from helpers import logits, tiny, tokens


def quantized_logits(model, folder, data=None, recipe="default", **overrides):
    model = copy.deepcopy(model)
    calibration = coquant.calibrate(model, data, samples=6, seq_len=48, measurements=folder)
    quantize_(model, coquant.coquant_config(calibration, recipe, **overrides))
    return logits(model, tokens(2, 24, seed=3))


@pytest.mark.parametrize("family", ["GPT-2", "Mixtral"])
def test_other_sizes_and_recipes_measure_nothing_again(family, tmp_path, monkeypatch):
    model, settings = tiny(family), [{"bits": 7.5}, {"recipe": "w4a8"}]
    expected = [quantized_logits(model, None, **each) for each in settings]
    quantized_logits(model, tmp_path, kv_cache=False)
    monkeypatch.setattr(BlockRunner, "block", None)
    monkeypatch.setattr("coquant.data.sampling.continue_prompts", None)
    for each, exact in zip(settings, expected, strict=True):
        assert torch.equal(quantized_logits(model, tmp_path, **each), exact)


def test_other_weights_text_or_missing_files_are_measured_again(tmp_path):
    def check(model, data):
        kept = quantized_logits(model, tmp_path, data, "paper")
        assert torch.equal(kept, quantized_logits(model, None, data, "paper"))

    check(tiny(), tokens())
    min(tmp_path.glob("moments-*")).unlink()
    check(tiny(), tokens())
    check(tiny(seed=1), tokens())
    check(tiny(), tokens(seed=1))


def test_a_damaged_file_is_named(llama, tmp_path):
    quantized_logits(llama, tmp_path, tokens(), "paper")
    (damaged := min(tmp_path.glob("moments-*"))).write_bytes(b"")
    with pytest.raises(ValueError, match=f"{damaged.name} is damaged; delete it"):
        quantized_logits(llama, tmp_path, tokens(), "paper")


def test_moments_that_do_not_fit_the_disk_are_not_kept(llama, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "coquant.quantize.measurements.disk_usage", lambda _: SimpleNamespace(free=9)
    )
    with pytest.warns(UserWarning, match="moments are not kept"):
        quantized_logits(llama, tmp_path, tokens(), "paper")
    assert not any(tmp_path.glob("moments-*"))
