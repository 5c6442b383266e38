"""Every command and public function on the devices of `stand_in.py`, against the CPU.

`test_stand_in.py` runs this file. Unless a check says otherwise, the devices lack what Apple's
GPUs lack, float64 above all.
"""

import copy
import io
import json
import pickle
import warnings
from contextlib import nullcontext
from functools import partial

import peft
import pytest
import torch
from accelerate import dispatch_model
from tie_free import assert_same_everywhere, errors, tie_free_tokens
from torch import nn
from torchao.quantization import quantize_
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForSeq2SeqLM,
    StaticCache,
)

import coquant
from bench.lib.tiny_models import tiny_model
from coquant.cli import main
from coquant.kernels import operators
from coquant.quantize.job.workspace import Workspace
from helpers import EIGHT_BITS, build, distance, logits, mixed_widths, quantized, tiny, tokens
from servers import served
from tests.devices.stand_in import refusing

pytestmark = pytest.mark.filterwarnings("ignore:Left in", "ignore:More varied", "ignore:.*slow Py")
slow = pytest.mark.slow

GPU, SECOND = torch.device("gpu", 0), torch.device("gpu", 1)
SMALL = {"hidden_size": 32, "num_attention_heads": 2, "intermediate_size": 48}
DATA = tokens(4, 48)
TEMPLATE = "{% for message in messages %}{{ message.content }}\n{% endfor %}"


@pytest.fixture(autouse=True)
def float64(request, monkeypatch):
    monkeypatch.setenv("USE_HUB_KERNELS", "NO")  # that package refuses a device it does not know
    with nullcontext() if getattr(request, "param", False) else refusing("as Apple"):
        yield


def small(family="Llama 3", **settings):
    return tiny(family, **SMALL | settings)


def with_lora(model):
    settings = peft.LoraConfig(r=2, target_modules=["q_proj", "o_proj"], init_lora_weights=False)
    return peft.get_peft_model(copy.deepcopy(model), settings)


def devices_of(model):
    tensors = [*model.parameters(), *model.buffers()]
    parts = [getattr(tensor, "parts", lambda own=tensor: [own])() for tensor in tensors]
    return {part.device for each in parts for part in each}


def logits_on(device, model, ids=DATA):
    return logits(model, ids.to(device)).cpu()


def command(capsys, *args):
    capsys.readouterr()
    status = main([*map(str, args), "--json"])
    output = capsys.readouterr()
    assert status == 0, output.err
    return json.loads(output.out)


@pytest.fixture(scope="module", params=[pytest.param("Llama 3", marks=slow), "Mixtral"])
def packed(request):
    """Quantized on the CPU. Shared between checks, which must not change it."""
    return quantized(small(request.param), data=DATA)


@pytest.fixture(scope="module")
def ids(packed):
    return tie_free_tokens(packed, 2, 6)


@pytest.fixture(scope="module")
def folder(packed, tokenizer, text, tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoint") / "packed"
    packed.save_pretrained(folder)
    chatting = copy.deepcopy(tokenizer)
    chatting.chat_template = TEMPLATE
    chatting.save_pretrained(folder)
    (folder.parent / "data.txt").write_text(text, encoding="utf-8")
    return folder


@pytest.mark.parametrize(
    "use, error",
    [
        (lambda x: x + torch.ones(3), "same device"),
        (lambda x: x @ x.to(SECOND), "same device"),
        (lambda x: x.normal_(generator=torch.Generator()), "generator"),
        (lambda x: x.numpy(), "numpy"),
        (lambda x: x.double(), "float64"),
        (lambda x: x.take(x.long()), "no aten.take"),
    ],
)
def test_the_stand_in_refuses(use, error):
    with pytest.raises((RuntimeError, TypeError), match=error):
        use(torch.ones(3, device=GPU))


@pytest.mark.parametrize(
    "use",
    [torch.Tensor.tolist, torch.Tensor.nonzero, lambda x: bool(x[0]), lambda x: x.new_tensor([1])],
)
def test_the_stand_in_refuses_what_a_cuda_graph_does(use):
    x = torch.ones(3, device=GPU)
    with refusing("transfers"), pytest.raises(RuntimeError, match="waits for the host"):
        use(x)


# Quantizing


def assert_as_good_as_on_the_cpu(model, original, **settings):
    """The two round differently, so it is their errors that have to agree."""
    expected = logits(original, DATA)
    on_cpu = distance(logits(quantized(original, data=DATA, **settings), DATA), expected)
    assert distance(logits(model.cpu(), DATA), expected) < 1.5 * on_cpu


@pytest.mark.parametrize(
    "family, settings, float64",
    [
        ("Llama 3", {}, False),
        pytest.param("Llama 3", {}, True, marks=slow),
        pytest.param("Llama 2", {"bits": 5.5}, False, marks=slow),
        pytest.param("Mixtral", {}, False, marks=slow),
        pytest.param("GPT-2", {"recipe": "paper"}, False, marks=slow),
        pytest.param("Gemma 2", {"recipe": "rtn"}, True, marks=slow),
    ],
    indirect=["float64"],
)
def test_quantizing(family, settings, float64):
    original = tiny(family, hidden_size=128 if "bits" in settings else 64, intermediate_size=48)
    model = quantized(copy.deepcopy(original).to(GPU), data=DATA.to(GPU), **settings)
    assert devices_of(model) == {GPU}
    assert_as_good_as_on_the_cpu(model, original, **settings)


@slow
def test_quantizing_around_an_adapter():
    original = with_lora(small()).eval()
    model = quantized(copy.deepcopy(original).to(GPU), data=DATA)
    assert devices_of(model) == {GPU}
    assert_as_good_as_on_the_cpu(model, original)


@slow
@pytest.mark.parametrize("main_device", ["cpu", GPU], ids=["computing there", "offloaded"])
def test_quantizing_a_model_that_is_partly_on_the_cpu(main_device, tmp_path):
    (original := small("Llama 2")).save_pretrained(tmp_path)
    model = AutoModelForCausalLM.from_pretrained(tmp_path)
    places = dict.fromkeys(["model.embed_tokens", "model.rotary_emb", "model.layers.0"], GPU)
    places |= dict.fromkeys(["model.layers.1", "model.norm", "lm_head"], "cpu")
    dispatch_model(model, places, main_device=main_device)
    quantize_(model, coquant.coquant_config(coquant.calibrate(model, DATA), **EIGHT_BITS))
    linears = [block.mlp.up_proj for block in model.model.layers]
    assert [*map(devices_of, linears)] == [{GPU}, {torch.device(main_device)}]
    assert distance(logits_on(GPU, model), logits(original, DATA)) < 0.05


@slow
@pytest.mark.parametrize("kind", ["deepseek_v3", "gemma4_text", "gpt_oss", "llama4_text", "lfm2"])
def test_quantizing_other_kinds_of_block(kind):
    """Latent and shared caches, sinks, stacked experts and convolutions."""
    original = tiny_model(kind)
    model = quantized(copy.deepcopy(original).to(GPU), data=DATA, **EIGHT_BITS)
    assert devices_of(model) == {GPU}
    floats = coquant.footprint(quantized(original, "rtn", DATA)).left_in_float
    assert coquant.footprint(model).left_in_float == floats
    assert errors(logits_on(GPU, model), logits(original, DATA)).median() < 0.05
    assert model.generate(DATA[:1, :3].to(GPU), min_new_tokens=2, max_new_tokens=2).shape == (1, 5)


@slow
def test_quantizing_a_plain_module():
    original = nn.Sequential(nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 8))
    x = torch.randn(256, 64)
    model = quantized(copy.deepcopy(original).to(GPU), data=[x.to(GPU)], low_bits=8)
    assert distance(model(x.to(GPU)).detach().cpu(), original(x).detach()) < 0.03


@slow
def test_measurements_serve_another_device(tmp_path):
    for device in ("cpu", GPU):
        model = small(num_hidden_layers=1).to(device)
        calibration = coquant.calibrate(model, DATA, measurements=tmp_path)
        quantize_(model, coquant.coquant_config(calibration))
    assert_as_good_as_on_the_cpu(model, small(num_hidden_layers=1))


@slow
def test_quantizing_an_encoder_decoder():
    sizes = {"d_model": 32, "d_ff": 48, "d_kv": 16, "num_heads": 2, "num_layers": 1}
    config = AutoConfig.for_model("t5", vocab_size=211, decoder_start_token_id=0, **sizes)
    original = AutoModelForSeq2SeqLM.from_config(config).eval()
    model = quantized(copy.deepcopy(original).to(GPU), data=DATA, **EIGHT_BITS)
    got = logits(model, DATA.to(GPU), decoder_input_ids=DATA.to(GPU)).cpu()
    assert distance(got, logits(original, DATA, decoder_input_ids=DATA)) < 0.05


def test_quantizing_under_other_defaults(tmp_path):
    """Scripts for GPUs often set both, and a tensor that names no device then lands there."""
    original = small(num_hidden_layers=1)
    model = copy.deepcopy(original).to(GPU)
    torch.set_default_dtype(torch.bfloat16)
    try:
        with GPU:
            calibration = coquant.calibrate(model, samples=4, seq_len=34)
            quantize_(model, coquant.coquant_config(calibration, **EIGHT_BITS))
            model.save_pretrained(tmp_path)
            loaded = coquant.load(tmp_path)
            got = logits_on(GPU, loaded)
            assert torch.get_default_dtype() == torch.bfloat16 and torch.ones(1).device == GPU
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(got, logits_on(GPU, model))
    assert distance(got, logits(original, DATA)) < 0.1


# Running


def test_every_way_to_the_device_gives_the_same_logits(packed, ids, folder):
    moved = copy.deepcopy(packed).to(GPU)
    saved = io.BytesIO()
    torch.save(moved.state_dict(), saved)
    filled = copy.deepcopy(moved)
    filled.load_state_dict(torch.load(io.BytesIO(saved.getvalue())))
    loaded = coquant.load(folder, device_map="gpu")
    assert torch.equal(logits_on(GPU, loaded, ids), expected := logits_on(GPU, moved, ids))
    assert_same_everywhere(expected, logits(packed, ids))
    opened = AutoModelForCausalLM.from_pretrained(folder, device_map=GPU)
    for model in (loaded, opened, filled, pickle.loads(pickle.dumps(moved))):
        assert devices_of(model) == {GPU}
        assert coquant.footprint(model).total_bytes == coquant.footprint(packed).total_bytes


def test_saving_from_the_device(folder, tmp_path):
    coquant.load(folder, device_map=GPU).save_pretrained(tmp_path)
    files = (place / "model.safetensors" for place in (folder, tmp_path))
    assert len({file.read_bytes() for file in files}) == 1


@pytest.mark.parametrize(
    "options",
    [{}, {"num_beams": 2}, {"prompt_lookup_num_tokens": 2}, {"cache_implementation": "static"}],
    ids=["greedy", "beams", "lookup", "static"],
)
@pytest.mark.filterwarnings("error:This model decodes")
def test_generating(packed, ids, options):
    options = options | {"max_new_tokens": 3}
    got = copy.deepcopy(packed).to(GPU).generate(ids[:1].to(GPU), **options)
    assert got.device == GPU and torch.equal(got.cpu(), packed.generate(ids[:1], **options))


def test_blocks_on_three_devices(packed, ids, folder):
    model = coquant.load(
        folder, device_map={"": GPU, "model.layers.1": SECOND, "model.norm": "cpu"}
    )
    assert [devices_of(block) for block in model.model.layers] == [{GPU}, {SECOND}]
    assert_same_everywhere(logits_on("cpu", model, ids), logits(packed, ids))
    got = model.generate(ids.to(GPU), max_new_tokens=2)
    assert torch.equal(got.cpu(), packed.generate(ids, max_new_tokens=2))


def test_an_input_on_another_device_gets_torchs_error(packed):
    model = copy.deepcopy(packed).to(GPU)
    calls = (
        lambda: model(DATA),
        lambda: model.lm_head(torch.ones(1, 32)),
        lambda: model(DATA.to(SECOND)),
        lambda: packed(DATA.to(GPU)),
    )
    for call in calls:
        with pytest.raises(RuntimeError, match="same device"):
            call()


@torch.no_grad()
def test_a_step_never_waits_for_the_host():
    """With codes of every width and kind. Experts need Triton for it."""
    model = mixed_widths(tiny(hidden_size=128), trellis=True).to(GPU)
    ids, cache = DATA[:, :1].to(GPU), StaticCache(model.config, 4)
    model(ids, cache=cache)
    expected = model(ids, cache=copy.deepcopy(cache)).logits
    with refusing("transfers"):
        got = model(ids, cache=cache).logits
    assert torch.equal(got, expected)


def test_training_an_adapter(packed, ids, tmp_path):
    on_cpu = with_lora(packed)
    model = with_lora(copy.deepcopy(packed).to(GPU))
    peft.set_peft_model_state_dict(model, peft.get_peft_model_state_dict(on_cpu))
    for each in (on_cpu, model):
        for name, parameter in each.named_parameters():
            if "lora_B" in name:
                parameter.data.zero_()  # so that the tokens stay free of ties
        each(ids.to(each.device), labels=ids.to(each.device)).loss.backward()
    pairs = zip(model.named_parameters(), on_cpu.parameters(), strict=True)
    gaps = [distance(a.grad.cpu(), b.grad) for (name, a), b in pairs if "lora_B" in name]
    assert len(gaps) == 4 and max(gaps) < 1e-3
    model.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(model.unload(), tmp_path, torch_device="cpu")
    assert devices_of(loaded) == {GPU}


@slow
def test_compiling(packed, ids):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*uncompiled")
        compiled = coquant.compile(copy.deepcopy(packed).to(GPU), backend="aot_eager")
        assert_same_everywhere(logits_on(GPU, compiled, ids), logits(packed, ids))


@slow
@pytest.mark.parametrize("lowered", [False, True])
def test_exporting(packed, ids, lowered):
    program = coquant.export(copy.deepcopy(packed).to(GPU), lowered=lowered)
    assert_same_everywhere(program.module()(ids.to(GPU)).cpu(), logits(packed, ids))


def test_a_device_without_kernels_is_named_and_never_chosen(packed, folder):
    for strategy in ("auto", "balanced"):
        assert devices_of(coquant.load(folder, device_map=strategy)) == {torch.device("cpu")}
    operators.gpu_kernels.cache_clear()
    with pytest.warns(UserWarning, match="slow PyTorch reference on gpu:0"):
        logits_on(GPU, copy.deepcopy(packed).to(GPU))


# Commands


@pytest.fixture
def quantizing(tokenizer, text, tmp_path):
    """The command line for a model, up to its device."""

    def arguments(model, with_data=True):
        model.save_pretrained(tmp_path / "float")
        tokenizer.save_pretrained(tmp_path / "float")
        (tmp_path / "data.txt").write_text(text, encoding="utf-8")
        data = ["--data", tmp_path / "data.txt"] if with_data else []
        sizes = "--samples", 4, "--seq-len", 40, "--low-bits", 8, "--head-bits", 8
        return "quantize", tmp_path / "float", "-o", tmp_path / "out", *sizes, *data, "--device"

    return arguments


@pytest.mark.parametrize(
    "make, with_data",
    [
        (lambda: small(num_hidden_layers=1), True),
        pytest.param(lambda: small("Mixtral"), False, marks=slow),
        pytest.param(lambda: small("Llama 2").bfloat16(), True, marks=slow),
        pytest.param(lambda: build("phi", **SMALL), False, marks=slow),  # its head has a bias
    ],
)
def test_the_command_quantizes_and_measures_its_loss(make, with_data, quantizing, tmp_path, capsys):
    result = command(capsys, *quantizing(original := make(), with_data), "gpu")
    assert 0 < result["held_out"]["kl"] < 0.01
    assert distance(logits(coquant.load(tmp_path / "out"), DATA), logits(original, DATA)) < 0.1


@slow
def test_the_commands_take_an_encoder(quantizing, tmp_path, capsys):
    config = AutoConfig.for_model("bert", vocab_size=211, num_hidden_layers=1, **SMALL)
    result = command(capsys, *quantizing(AutoModel.from_config(config)), "gpu")
    assert 0.99 < result["held_out"]["cosine"] <= 1
    against = "--against", tmp_path / "float", "--data", tmp_path / "data.txt", "--samples", 2
    assert command(capsys, "eval", tmp_path / "out", *against, "--device", "gpu")["cosine"] > 0.99
    vectors = []
    for device in ("gpu", "cpu"):
        with served(tmp_path / "out", "--device", device) as client:
            answer = client.openai.embeddings.create(model=client.model, input="some text")
            vectors.append(torch.tensor(answer.data[0].embedding))
    assert distance(*vectors) < 0.02


@slow
@pytest.mark.parametrize("first, second", [("gpu", "cpu"), ("cpu", "gpu")])
def test_a_run_resumes_on_another_device(first, second, quantizing, tmp_path, capsys, monkeypatch):
    arguments, save = quantizing(original := small()), Workspace._save_stage

    def interrupt(workspace, stage, *rest):
        if stage == 1:
            raise KeyboardInterrupt
        return save(workspace, stage, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "_save_stage", interrupt)
        assert main([*map(str, arguments), first]) == 130
    with refusing("transfers") if second == "cpu" else nullcontext():  # the device may be gone
        assert command(capsys, *arguments, second, "--resume")["held_out"]["kl"] < 0.01
    assert distance(logits(coquant.load(tmp_path / "out"), DATA), logits(original, DATA)) < 0.05


def test_the_command_evaluates(folder, capsys):
    data = "--data", folder.parent / "data.txt", "--samples", 2, "--seq-len", 32
    got, expected = (
        command(capsys, "eval", folder, "--against", folder, *data, "--device", device)
        for device in ("gpu", "cpu")
    )
    assert got["perplexity"] == pytest.approx(expected["perplexity"], rel=0.02) and got["kl"] == 0


@slow
def test_the_commands_that_talk(folder, capsys, monkeypatch):
    def texts(*options):
        options = "--max-new-tokens", 2, *options
        monkeypatch.setattr("sys.stdin", io.StringIO("a\nb\n"))
        turns = command(capsys, "chat", folder, *options)["turns"]
        return command(capsys, "generate", folder, "a", *options)["text"], turns[0]["text"]

    assert texts("--device", "gpu") == texts()
    sampled = "--device", "gpu", "--temperature", 1, "--seed", 3
    assert texts(*sampled) == texts(*sampled)


@slow
def test_the_server(folder):
    """Greedy and seeded replies in one batch, with their scores."""

    def answers(device):
        with served(folder, "--device", device) as client:
            ask = partial(client.openai.completions.create, model=client.model, max_tokens=2)
            scored = ask(prompt=["a", "bcd"], temperature=0, logprobs=1, logit_bias={"9": 1})
            drawn = [ask(prompt="a", temperature=1, seed=3).choices[0].text for _ in range(2)]
            assert drawn[0] == drawn[1]
            return [choice.logprobs.token_logprobs[0] for choice in scored.choices]

    assert answers("gpu") == pytest.approx(answers("cpu"), abs=0.05)
