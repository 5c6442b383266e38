"""The installed package, outside the checkout, on a real model."""

import shutil
import subprocess

import pytest

from helpers import ROOT, python

SCRIPT = """
import sys, torch, coquant, coquant.passes
from coquant.kernels.cpu.build import native_targets
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM, AutoTokenizer
assert coquant.__file__.startswith(sys.argv[1]) and coquant.passes.__file__.startswith(sys.argv[1])

name, text = "distilbert/distilgpt2", open(sys.argv[2]).read()
model = AutoModelForCausalLM.from_pretrained(name)
ids = AutoTokenizer.from_pretrained(name)(text[-1000:], return_tensors="pt").input_ids
with torch.no_grad():
    expected = model(ids).logits.log_softmax(-1)
    calibration = coquant.calibrate(model, text[:-1000], samples=8, seq_len=256)
    quantize_(model, coquant.coquant_config(calibration))
    divergence = (expected.exp() * (expected - model(ids).logits.log_softmax(-1))).sum(-1).mean()
assert 0 < divergence < 0.1, divergence
assert coquant.kernels.backend() == ["reference", *native_targets()][-1]
"""


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_an_installed_copy_quantizes_distilgpt2(source, tmp_path):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(
        ROOT, project, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    )
    if source == "wheel":
        python("-m", "build", "--outdir", tmp_path, project)  # by way of the source archive
        requirement = next(tmp_path.glob("*.whl"))
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
            subprocess.run(["git", *command], cwd=project, check=True, capture_output=True)
        requirement = f"git+{project.as_uri()}"
    python("-m", "pip", "install", "--no-deps", "--target", site, requirement)
    assert (site / "coquant/evaluation/report.html").exists() and (site / "bin/coquant").exists()
    python("-c", SCRIPT, site, ROOT / "LICENSE", cwd=tmp_path, PYTHONPATH=site)
