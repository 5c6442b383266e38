"""Seeded sequences of ordinary steps, after each of which the model must agree with a plain one.

The plain model is eager, runs its class's own forward pass, and takes only the steps that are meant
to change outputs. Codes have 8 bits, so that one that rounds the other way is far below any fault.
"""

import copy
import functools
import pickle
import random
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

import coquant
from coquant.models.mixin import own_forward
from helpers import EIGHT_BITS, quantized, tiny, tokens

FAMILIES = {
    "Llama 3": {},
    "GPT-2": {},
    "Gemma 2": {},
    "Mixtral": {"num_local_experts": 2},  # all are chosen, so that no rounding changes the choice
    "Qwen3": {},
    "Falcon": {},
}


@functools.cache
def packed(family, seed):
    return quantized(tiny(family, seed, **FAMILIES[family]), **EIGHT_BITS)


def negate(_module, _inputs, output):
    return -output


class Walk:
    def __init__(self, family, seed, folder, backend):
        self.family, self.folder, self.backend = family, folder, backend
        self.random = random.Random(f"{family} {seed}")
        self.model, self.plain = (copy.deepcopy(packed(family, 0)) for _ in range(2))
        self.plain.forward = own_forward(self.plain)
        self.hooked = []

    def both(self):
        return self.model, self.plain

    def ids(self, length):
        return tokens(2, length, seed=self.random.randrange(1000))

    def linear(self):
        """One of the last two in a block, whose outputs matter most."""
        names = [n for n, m in self.plain.named_modules() if isinstance(m, torch.nn.Linear)]
        return self.random.choice([name for name in names if ".0." in name][-2:])

    def assert_close(self, got, expected):
        assert got.dtype == expected.dtype
        errors = (got.float() - expected.float()).norm(dim=-1) / expected.float().norm(dim=-1)
        assert errors.max() < (0.03 if self.plain.dtype == torch.float32 else 0.06)

    def decode(self, model, parts, cache=None):
        logits = []
        for part in parts:
            output = model(part, cache=cache, use_cache=True)
            logits.append(output.logits)
            cache = output.cache
        return torch.cat(logits, 1), cache

    def check(self):
        parts = self.ids(13).split([9, 1, 1, 1, 1], 1)
        self.assert_close(*(self.decode(model, parts)[0] for model in self.both()))

    def copy(self):
        """What then happens to the original must not reach the copy."""
        original, name = self.model, self.linear()
        by_pickle = self.random.random() < 0.5
        self.model = pickle.loads(pickle.dumps(original)) if by_pickle else copy.deepcopy(original)
        original.get_submodule(name).weight.mul_(-3)

    def share_memory(self):
        self.model.share_memory()

    def share_one_weight(self):
        """Sending it to another process moves its memory, which a later write must reach."""
        name = self.linear()
        pickle.loads(ForkingPickler.dumps(self.model.get_submodule(name).weight))
        self.scale_a_weight(name)

    def cast(self):
        dtype = self.random.choice([torch.float32, torch.bfloat16, torch.float16])
        for model in self.both():
            model.to(dtype)

    def hook(self):
        self.hooked.append(self.linear())
        for model in self.both():
            model.get_submodule(self.hooked[-1]).register_forward_hook(negate)

    def scale_a_weight(self, name=None):
        name = name or self.linear()
        for model in self.both():
            model.get_submodule(name).weight.mul_(-1)

    def load_a_state_dict(self):
        other, assign = packed(self.family, self.random.randrange(2)), self.random.random() < 0.5
        for model in self.both():
            state = copy.deepcopy(other).to(model.dtype).state_dict()
            model.load_state_dict(state, assign=assign)

    def save(self):
        self.model.save_pretrained(self.folder, max_shard_size=self.random.choice([50_000, "1GB"]))

    def load(self):
        self.save()
        self.reopen()

    def edit_the_config(self):
        self.save()
        config = self.random.choice([self.model.config, AutoConfig.from_pretrained(self.folder)])
        config.note = note = self.random.random()
        config.save_pretrained(self.folder)
        self.reopen()
        assert self.model.config.note == note

    def reopen(self):
        load = self.random.choice([coquant.load, AutoModelForCausalLM.from_pretrained])
        self.model = load(self.folder)
        for name in self.hooked:
            self.model.get_submodule(name).register_forward_hook(negate)

    def fork_a_cache(self):
        prompt, ours, theirs = self.ids(11).split([9, 1, 1], 1), self.ids(3), self.ids(3)
        cache = self.decode(self.model, prompt)[1]
        fork = copy.copy(cache)
        fork.layers = [copy.copy(layer) for layer in cache.layers]
        handed_out = [tensor for layer in cache.layers for tensor in (layer.keys, layer.values)]
        before = [tensor.clone() for tensor in handed_out]
        pairs = (ours, cache), (theirs, fork)
        got = [
            [self.decode(self.model, [ids[:, [n]]], own)[0] for ids, own in pairs] for n in range(3)
        ]
        assert all(map(torch.equal, handed_out, before))
        for ids, steps in zip((ours, theirs), zip(*got, strict=True), strict=True):
            expected = self.decode(self.plain, [*prompt, *ids.split(1, 1)])[0]
            self.assert_close(torch.cat(steps, 1), expected[:, -3:])

    def compile(self):
        self.model = coquant.compile(self.model, backend=self.backend)

    def generate(self):
        ids = self.ids(9)
        output = self.model.generate(
            ids,
            attention_mask=torch.ones_like(ids),
            max_new_tokens=4,
            do_sample=self.random.random() < 0.5,
            cache_implementation=self.random.choice([None, "static"]),
            return_dict_in_generate=True,
            output_logits=True,
        )
        expected = self.decode(self.plain, output.sequences[:, :-1].split([9, 1, 1, 1], 1))[0]
        self.assert_close(torch.stack(output.logits, 1), expected[:, 8:].float())


STEPS = [
    Walk.copy,
    Walk.share_memory,
    Walk.share_one_weight,
    Walk.cast,
    Walk.hook,
    Walk.scale_a_weight,
    Walk.load_a_state_dict,
    Walk.save,
    Walk.load,
    Walk.edit_the_config,
    Walk.fork_a_cache,
    Walk.generate,
]


@torch.no_grad()
def take_a_walk(family, seed, folder, backend, length):
    walk, taken = Walk(family, seed, folder, backend), []
    steps = walk.random.choices(STEPS, k=length)
    if backend:
        torch.compiler.reset()
        steps.insert(walk.random.randrange(length // 2), Walk.compile)
    walk.check()
    for step in steps:
        taken.append(step.__name__)
        try:
            step(walk)
            walk.check()
        except Exception as error:
            error.add_note(f"after {', '.join(taken)}")
            raise


@pytest.mark.filterwarnings("ignore:Left in float")
@pytest.mark.parametrize(
    "family, seed",
    [(family, 0) for family in list(FAMILIES)[:4]]
    + [pytest.param(family, n, marks=pytest.mark.slow) for family in FAMILIES for n in (1, 2, 3)],
)
def test_eager_models(family, seed, tmp_path):
    take_a_walk(family, seed, tmp_path, None, 16)


@pytest.mark.filterwarnings("ignore:Left in float")
@pytest.mark.parametrize(
    "family, seed",
    [("GPT-2", 0), *(pytest.param(family, 1, marks=pytest.mark.slow) for family in FAMILIES)],
)
def test_compiled_models(family, seed, tmp_path):
    take_a_walk(family, seed, tmp_path, "eager", 8)
