"""Split and compiled models against one eager process."""

import pytest
import torch

from engines import engine, error, import_here, library_predictions, predictions, saved, wide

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
    import_here(type(model).__name__)
    with engine(tmp_path) as llm:
        alone = predictions(llm)
    with engine(tmp_path, **{f"{split}_parallel_size": 2}) as llm:
        if split == "pipeline":  # eager vLLM on a CPU makes its receive buffers only here
            llm.collective_rpc("execute_dummy_batch")
        together = predictions(llm)
    for got, expected in zip(together, alone, strict=True):
        assert torch.equal(got.argmax(-1), expected.argmax(-1))
    assert error(together, library_predictions(model)) < EXACT


def test_a_compiled_graph_is_not_reused_for_another_checkpoint(tmp_path, monkeypatch):
    """The two differ in nothing that vLLM's settings show."""
    monkeypatch.setenv("VLLM_CACHE_ROOT", str(tmp_path / "cache"))
    folder, configs = tmp_path / "packed", []
    import_here("MixtralForCausalLM")
    for overrides in ({}, {"low_bits": 3}):
        model = saved(wide("Mixtral"), folder, **overrides)
        configs.append((folder / "config.json").read_text())
        (folder / "config.json").write_text(configs[0])
        torch.compiler.reset()
        with engine(folder, enforce_eager=False) as llm:
            assert error(predictions(llm), library_predictions(model)) < EXACT
