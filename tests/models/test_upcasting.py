"""Half-precision models, on a CPU that has no instructions for them."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import coquant
from coquant.data.sampling import continue_prompts
from coquant.models import upcasting
from helpers import distance, quantized, tiny, tokens

PRODUCTS = ("mm", "addmm", "bmm", "_grouped_mm")


@pytest.fixture(autouse=True)
def small_slices_on_a_plain_cpu(monkeypatch):
    monkeypatch.setattr(upcasting, "slow_dtypes", lambda: {torch.bfloat16, torch.float16})
    monkeypatch.setattr(upcasting, "_SLICE", 1000)


class HalfProducts(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, _types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in PRODUCTS and args[0].dtype in (torch.bfloat16, torch.float16):
            self.seen.add(name)
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def prompt_and_step(model):
    output = model(tokens(3, 9))
    return torch.cat([output.logits, model(tokens(3, 1), cache=output.cache).logits], 1)


@pytest.mark.parametrize("family", ["Llama 3", "Qwen2", "GPT-2", "Falcon", "Mixtral"])
@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_the_logits_are_the_same_but_for_rounding(family, attention):
    model = tiny(family, attn_implementation=attention).half()
    with HalfProducts() as before:
        expected = prompt_and_step(model)
    with HalfProducts() as after, upcasting.upcasting(model):
        got = prompt_and_step(model)
    assert before.seen and not after.seen and got.dtype == torch.float16
    assert max(map(distance, got.flatten(0, 1), expected.flatten(0, 1))) < 0.01


@torch.no_grad()
def test_a_few_tokens_get_exact_sums_rounded_once():
    model = torch.nn.Linear(2, 2).bfloat16()
    for _ in range(60):
        tokens, outputs, width = random.randint(8, 128), *random.choices(range(1, 300), k=2)
        sizes = (tokens, 1, width + 3), (outputs, width), (outputs,)
        x, weight, bias = (torch.randint(-20, 21, size).bfloat16() for size in sizes)
        x, bias = x[..., :width], random.choice([bias, None])
        with upcasting.upcasting(model):
            got = F.linear(x, weight, bias)
        expected = x.double() @ weight.double().T + (0 if bias is None else bias.double())
        assert torch.equal(got, expected.bfloat16())


@torch.no_grad()
def test_a_step_of_attention_is_exact_but_for_one_rounding():
    model = torch.nn.Linear(2, 2).bfloat16()
    for _ in range(40):
        group, length, width, value_width = (random.randint(1, n) for n in (9, 150, 80, 80))
        query = torch.randn(3, 2 * group, 1, width).bfloat16()
        histories = (torch.randn(3, 2, 160, n).bfloat16() for n in (width, value_width))
        operands = query, *(history[:, :, :length] for history in histories)
        options = {"enable_gqa": True, "scale": random.choice([None, 0.7])}
        with upcasting.upcasting(model):
            got = F.scaled_dot_product_attention(*operands, **options)
        expected = F.scaled_dot_product_attention(*(x.double() for x in operands), **options)
        torch.testing.assert_close(got.double(), expected, rtol=2**-8, atol=1e-5)


def test_no_stage_of_quantizing_multiplies_in_half_precision():
    model = tiny().bfloat16()
    with HalfProducts() as products:
        windows = coquant.calibrate(model, samples=4, seq_len=40).batches[0].tokens
        quantized(model, data=windows)
    assert not products.seen


@pytest.mark.parametrize("family", ["Llama 3", "Gemma 2"])
def test_sampling_draws_what_whole_passes_would(family):
    model = tiny(family)
    windows = continue_prompts(model, [[1], [1, 7, 9]], 20, seed=0)
    generator, ids = torch.Generator().manual_seed(0), torch.ones(2, 1, dtype=torch.long)
    for position in range(1, 20):
        shares = model(ids, use_cache=False).logits[:, -1].softmax(-1).cumsum(-1)
        points = torch.rand(2, 1, generator=generator)
        ids = torch.cat([ids, (shares < points).sum(-1, keepdim=True)], 1)
        if position < 3:
            ids[1, position] = [1, 7, 9][position]
    assert torch.equal(windows, ids)


@torch.no_grad()
def test_a_cpu_with_bfloat16_keeps_its_products_and_gets_our_attention(monkeypatch):
    monkeypatch.setattr(upcasting, "slow_dtypes", set)
    model = tiny().bfloat16()
    cache = model(tokens(8, 9)).cache
    with torch.profiler.profile() as profile, upcasting.upcasting(model):
        model(tokens(8, 1), cache=cache)
    ours = {event.name for event in profile.events() if event.name.startswith("coquant")}
    assert ours == {"coquant_cpu::bfloat16_attention"}
