"""vLLM engines for tests, and their predictions at every position."""

from contextlib import contextmanager

import torch
from vllm import LLM, ModelRegistry, SamplingParams
from vllm.distributed import cleanup_dist_env_and_memory

from helpers import quantized, tiny, tokens

# Prompts are read in several pieces, cross pages, and share steps with other requests' replies.
SMALL = {
    "enforce_eager": True,
    "dtype": "float32",
    "max_model_len": 128,
    "max_num_batched_tokens": 24,
    "max_num_seqs": 4,
    "block_size": 32,
    "kv_cache_memory_bytes": 2**24,
    "max_logprobs": -1,
    "skip_tokenizer_init": True,
}
NEW = 6
PAIRS = [tokens(2, length, seed=length) for length in (1, 7, 29, 66)]


def wide(family="Llama 3", **settings):
    """vLLM's own attention takes no head that is narrower than 32."""
    own = {"Qwen3": {"head_dim": 64}, "OPT": {"word_embed_proj_dim": 128}}.get(family, {})
    model = tiny(family, hidden_size=128, **own | settings)
    if family == "Gemma 2":  # in the transformers that vLLM accepts, no other attention caps scores
        model.set_attn_implementation("eager")
    return model


def saved(model, folder, *recipe, **overrides):
    """The quantized model, which `folder` now holds."""
    model = quantized(model, *recipe, data=tokens(4, 32), **overrides)
    model.save_pretrained(folder)
    return model


def import_here(*architectures):
    """Or vLLM starts a process to inspect each class, which takes longer than a test."""
    for name in architectures:
        ModelRegistry.register_model(name, ModelRegistry.models[name].load_model_cls())


@contextmanager
def engine(folder, **options):
    llm = None
    try:
        llm = LLM(str(folder), **SMALL | options)
        yield llm
    finally:
        if llm is not None:
            llm.llm_engine.engine_core.shutdown()
        cleanup_dist_env_and_memory()


def predictions(llm):
    """For each pair of prompts and their greedy replies, `[2, tokens - 1, vocabulary]`."""
    options = SamplingParams(
        temperature=0, max_tokens=NEW, ignore_eos=True, logprobs=-1, prompt_logprobs=-1
    )
    prompts = [{"prompt_token_ids": ids} for pair in PAIRS for ids in pair.tolist()]
    tables = []
    for output in llm.generate(prompts, options, use_tqdm=False):
        rows = [*output.prompt_logprobs[1:], *output.outputs[0].logprobs]
        tables.append(torch.tensor([[row[token].logprob for token in sorted(row)] for row in rows]))
    return [torch.stack(tables[first : first + 2]) for first in range(0, len(tables), 2)]


@torch.no_grad()
def library_predictions(model):
    tables = []
    for ids in PAIRS:
        for _ in range(NEW):
            logits = model(ids, use_cache=False).logits.float()
            ids = torch.cat([ids, logits[:, -1:].argmax(-1)], 1)
        tables.append(logits)
    return tables


def error(got, expected):
    """The largest relative error at any position, of the better prompt of each pair. A last bit
    can make a code round the other way, and change all that follows; a fault shows in both."""
    errors = []
    for tables in zip(got, expected, strict=True):
        ours, theirs = (table - table.mean(-1, keepdim=True) for table in tables)
        errors.append(((ours - theirs).norm(dim=-1) / theirs.norm(dim=-1)).amax(1).min())
    return float(torch.stack(errors).max())
