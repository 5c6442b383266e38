"""KL from the float model in vLLM and in the library, with each kind of cache.

.venv-vllm/bin/python -m bench.serving.quality TEXT_FILE FLOAT_MODEL=CHECKPOINT ...
"""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace

import coquant  # isort: skip
import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer
from vllm import LLM, SamplingParams
from vllm.distributed import cleanup_dist_env_and_memory

from bench.lib.common import conditions, publish, table
from coquant.evaluation.likelihood import evaluate, read_windows

LENGTH, CHUNK = 512, 200  # each window takes several steps, so later ones read vLLM's pages


class Served(nn.Module):
    """vLLM as a model that `evaluate` can call. Its own interface would make a Python object of
    every logit, so the hidden states are taken on their way to the head."""

    def __init__(self, llm: LLM) -> None:
        super().__init__()
        self.llm = llm
        (self.model,) = llm.apply_model(lambda model: model)

    def forward(self, ids: Tensor, **_: object) -> SimpleNamespace:
        hidden: list[Tensor] = []
        with self.model.register_forward_hook(lambda _m, _i, out: hidden.append(out.clone())):
            prompt = {"prompt_token_ids": ids[0].tolist()}
            self.llm.generate(prompt, SamplingParams(max_tokens=1), use_tqdm=False)
        return SimpleNamespace(logits=self.model.compute_logits(torch.cat(hidden))[None])


@contextmanager
def served(folder: str, dtype: torch.dtype, packed_cache: bool) -> Iterator[Served]:
    llm = LLM(
        folder,
        dtype=dtype,
        enforce_eager=True,
        max_model_len=LENGTH + 1,
        max_num_batched_tokens=CHUNK,
        max_num_seqs=1,
        enable_prefix_caching=False,
        kv_cache_memory_bytes=2**27,
        additional_config={"coquant_packed_cache": packed_cache},
    )
    yield Served(llm)
    llm.llm_engine.engine_core.shutdown()
    cleanup_dist_env_and_memory()


def compare(name: str, folder: str, text: str, samples: int) -> Iterator[dict[str, str]]:
    original = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    windows = read_windows(text, AutoTokenizer.from_pretrained(name), samples, LENGTH)
    for packed_cache in (True, False):
        model = coquant.load(folder)
        if not packed_cache:
            drop_codecs(model)
        library = evaluate(model, windows, original)["kl"]
        with served(folder, model.dtype, packed_cache) as engine:
            vllm = evaluate(engine, windows, original)["kl"]
        yield {
            "model": name,
            "dtype": str(model.dtype).removeprefix("torch."),
            "cache": "packed" if packed_cache else "float",
            "library": f"{library:.4f}",
            "vLLM": f"{vllm:.4f}",
            "difference": f"{vllm / library - 1:+.1%}",
        }


def drop_codecs(model: nn.Module) -> None:
    """For calls that use no cache. Our attention runs in floats where it finds no codec."""
    for module in model.modules():
        if hasattr(module, "kv_codec"):
            del module.kv_codec
            module._forward_pre_hooks.clear()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text")
    parser.add_argument("pairs", nargs="+", metavar="FLOAT_MODEL=CHECKPOINT")
    parser.add_argument("--samples", type=int, default=4)
    options = parser.parse_args()
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
    pairs = [pair.split("=") for pair in options.pairs]
    rows = [row for pair in pairs for row in compare(*pair, options.text, options.samples)]
    method = (
        f"{conditions()} KL from the float32 model, in nats, on the same {options.samples} windows "
        f"of {LENGTH} tokens."
    )
    publish("serving-quality", "# Quality in vLLM", method, table(rows))


if __name__ == "__main__":
    main()
