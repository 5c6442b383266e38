"""vLLM engines for tests, and their predictions at every position."""

from contextlib import contextmanager

import torch
from tie_free import errors, tie_free_tokens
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
LENGTHS = (1, 7, 29, 66)


def wide(family="Llama 3", **settings):
    """vLLM's own attention takes no head that is narrower than 32."""
    own = {"Qwen3": {"head_dim": 64}, "OPT": {"word_embed_proj_dim": 128}}.get(family, {})
    return tiny(family, hidden_size=128, **own | settings)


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


def tie_free_prompts(model):
    """Two of each length, in which no code is near a tie."""
    return [ids for n in LENGTHS for ids in tie_free_tokens(model, 2, n, seed=n)]


def predictions(llm, prompts):
    """For each prompt and its greedy reply, `[tokens - 1, vocabulary]`."""
    options = SamplingParams(
        temperature=0, max_tokens=NEW, ignore_eos=True, logprobs=-1, prompt_logprobs=-1
    )
    requests, tables = [{"prompt_token_ids": ids.tolist()} for ids in prompts], []
    for output in llm.generate(requests, options, use_tqdm=False):
        rows = [*output.prompt_logprobs[1:], *output.outputs[0].logprobs]
        tables.append(torch.tensor([[row[token].logprob for token in sorted(row)] for row in rows]))
    return tables


@torch.no_grad()
def library_predictions(model, prompts):
    tables = []
    for ids in prompts:
        for _ in range(NEW):
            logits = model(ids[None], use_cache=False).logits[0].float()
            ids = torch.cat([ids, logits[-1:].argmax(-1)])
        tables.append(logits)
    return tables


def error(got, expected):
    """The largest relative error at any position of any prompt, and of the better reply of each
    pair. A reply's tokens cannot be chosen, so one may meet a tie; a fault shows in both."""
    rows = [errors(*map(centred, tables)) for tables in zip(got, expected, strict=True)]
    prompts = torch.cat([row[: 1 - NEW] for row in rows])
    replies = torch.stack([row[1 - NEW :].max() for row in rows]).view(-1, 2)
    return float(torch.cat([prompts, replies.amin(1)]).max())


def centred(table):
    return table - table.mean(-1, keepdim=True)
