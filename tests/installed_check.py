"""Run on an installed copy: it quantizes distilgpt2, and generates on the kernels that it carries.

python -P installed_check.py TEXT_FILE
"""

import sys
import warnings
from pathlib import Path

import coquant  # isort: skip
import torch
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM, AutoTokenizer

from coquant.kernels.cpu.build import choice, native_targets
from coquant.kernels.cpu.compiler import SOURCES, platform_targets

NAME = "distilbert/distilgpt2"

warnings.filterwarnings("error", "coquant is running|coquant decodes|This model decodes in eager")
package = Path(coquant.__file__).parent
assert Path(coquant.passes.__file__).is_relative_to(package), "this is a checkout"
assert (package / "evaluation/report.html").exists()
assert {file.name.split("-")[0] for file in SOURCES.glob("*.so")} == {*platform_targets()}
assert choice().name == native_targets()[-1] and choice().library.parent == SOURCES

text = Path(sys.argv[1]).read_text()
model, tokenizer = AutoModelForCausalLM.from_pretrained(NAME), AutoTokenizer.from_pretrained(NAME)
ids = tokenizer(text[-1000:], return_tensors="pt").input_ids
with torch.no_grad():
    expected = model(ids).logits.log_softmax(-1)
    calibration = coquant.calibrate(model, text[:-1000], samples=8, seq_len=256)
    quantize_(model, coquant.coquant_config(calibration))
    divergence = (expected.exp() * (expected - model(ids).logits.log_softmax(-1))).sum(-1).mean()
assert 0 < divergence < 0.1, divergence

with torch.profiler.profile() as profile:
    written = model.generate(ids[:, :20], min_new_tokens=8, max_new_tokens=8, do_sample=False)
assert any(event.name == "coquant_cpu::replay" for event in profile.events())
print(f"{package}, torch {torch.__version__}, {choice().name} kernels: KL {divergence:.3f}")
print(tokenizer.decode(written[0]))
