"""Split and compiled models against one eager process."""

import pytest
import torch
from vllm import SamplingParams

from engines import (
    engine,
    error,
    import_here,
    library_predictions,
    predictions,
    saved,
    tie_free_prompts,
    wide,
)
from helpers import tokens

pytestmark = pytest.mark.slow

EXACT = 1e-4
SETTINGS = {
    "biases, a tied head": ("Llama 3", {"attention_bias": True, "mlp_bias": True}),
    "one key head, an untied head": ("Qwen2", {"num_key_value_heads": 1}),
    "experts": ("Mixtral", {}),
}


@pytest.mark.parametrize(
    "kind, split",
    [
        ("biases, a tied head", "tensor"),
        ("biases, a tied head", "pipeline"),
        ("one key head, an untied head", "tensor"),
        ("experts", "tensor"),
    ],
)
def test_two_processes_give_the_tokens_of_one(kind, split, tmp_path):
    family, settings = SETTINGS[kind]
    model = saved(wide(family, **settings), tmp_path)
    prompts = tie_free_prompts(model)
    import_here(type(model).__name__)
    with engine(tmp_path) as llm:
        alone = predictions(llm, prompts)
    with engine(tmp_path, **{f"{split}_parallel_size": 2}) as llm:
        if split == "pipeline":  # eager vLLM on a CPU makes its receive buffers only here
            llm.collective_rpc("execute_dummy_batch")
        together = predictions(llm, prompts)
    for got, expected in zip(together, alone, strict=True):
        assert torch.equal(got.argmax(-1), expected.argmax(-1))
    assert error(together, library_predictions(model, prompts)) < EXACT


def test_a_compiled_graph_is_not_reused_for_another_checkpoint(tmp_path, monkeypatch):
    """The two differ in nothing that vLLM's settings show."""
    monkeypatch.setenv("VLLM_CACHE_ROOT", str(tmp_path / "cache"))
    folder, configs = tmp_path / "packed", []
    import_here("MixtralForCausalLM")
    for overrides in ({}, {"low_bits": 3}):
        model = saved(wide("Mixtral"), folder, **overrides)
        prompts = tie_free_prompts(model)
        configs.append((folder / "config.json").read_text())
        (folder / "config.json").write_text(configs[0])
        torch.compiler.reset()
        with engine(folder, enforce_eager=False) as llm:
            assert error(predictions(llm, prompts), library_predictions(model, prompts)) < EXACT


def test_speculating_from_the_prompt_changes_no_token(tmp_path):
    """This comes last: once it has loaded numba, vLLM cannot start again in the same process."""
    model = saved(wide(), tmp_path)
    prompt = tokens(1, 5).repeat(1, 6)
    prompt = torch.cat([model.generate(prompt, max_new_tokens=12), prompt], 1)
    expected = model.generate(prompt, max_new_tokens=12)[0, -12:].tolist()
    drafts = {"method": "ngram", "num_speculative_tokens": 3, "prompt_lookup_max": 2}
    import_here("LlamaForCausalLM")
    with engine(tmp_path, speculative_config=drafts) as llm:
        options = SamplingParams(temperature=0, max_tokens=12)
        (output,) = llm.generate({"prompt_token_ids": prompt[0].tolist()}, options)
    assert output.outputs[0].token_ids == expected
