import itertools
import json
from unittest.mock import Mock

import gguf
import pytest
import torch
from cli.folders import run, tree
from gguf_files.converting import convert, read, reopened, tiny_model

import coquant
from coquant.formats.ggml import TYPES
from coquant.gguf.budget import Goal, TypeBudget
from coquant.gguf.files import FloatFile
from coquant.gguf.matching import find_pieces
from coquant.gguf.opening import open_model
from coquant.gguf.speed import DECODING_TIME
from coquant.gguf.workspace import GgufWorkspace
from coquant.models.linears import LINEAR_TYPES
from coquant.quantize.budget.candidates import Sensitivities
from coquant.quantize.job import resuming
from coquant.solver.grouped_costs import GroupedCosts
from coquant.structure.parts import Batch
from coquant.structure.probe import probe
from helpers import build, distance, logits, tokens

QUICK = "--samples", 4, "--seq-len", 64


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return convert(tiny_model("Llama 3"), tmp_path_factory.mktemp("gguf") / "float.gguf")


def with_8_bit_inputs(model):
    def rounded(_, inputs):
        kind = gguf.GGMLQuantizationType.Q8_0
        return torch.from_numpy(gguf.dequantize(gguf.quantize(inputs[0].numpy(), kind), kind))

    for layer in model.modules():
        if isinstance(layer, LINEAR_TYPES):
            layer.register_forward_pre_hook(rounded)
    return model


@pytest.mark.parametrize(
    "family, dtype",
    [
        ("Llama 3", torch.float16),
        ("Llama 2", torch.bfloat16),
        ("GPT-2", torch.float32),
        ("Qwen2", torch.float16),
        ("Qwen3-MoE", torch.float16),
    ],
)
def test_every_row_returns_to_its_place_and_the_rest_is_copied(
    family, dtype, tmp_path, monkeypatch
):
    monkeypatch.setattr(resuming, "held_out_loss", measure := Mock(wraps=resuming.held_out_loss))
    model, output = tiny_model(family), tmp_path / "out.gguf"
    source = convert(model, tmp_path / "in.gguf", dtype)
    before = source.read_bytes()
    result = coquant.quantize_gguf(source, output, bits=6, samples=8, seq_len=64)
    assert tree(tmp_path).keys() == {"in.gguf", "out.gguf"} and source.read_bytes() == before
    assert result["bytes"] == output.stat().st_size
    (old_types, exact, old_fields), (types, values, fields) = read(source), read(output)
    assert list(types) == list(old_types) and len({*types.values()}) > 2
    for name, tensor in exact.items():
        if tensor.dim() == 1 or "ffn_gate_inp" in name or "position" in name:
            assert types[name] == "F32" and torch.equal(values[name], tensor)
        else:
            assert "Q" in types[name]
            assert ((values[name] - tensor).norm(dim=-1) <= 0.3 * tensor.norm(dim=-1)).all(), name
    added = {"GGUF.kv_count", "general.file_type", "general.quantization_version"}
    assert {name for name in fields if fields[name] != old_fields.get(name)} == added

    ids = torch.stack([row for rows in measure.call_args.args[4].values() for row in rows])
    models = reopened(source, model), with_8_bit_inputs(reopened(output, model))
    p, q = (logits(own, ids)[:, :-1].log_softmax(-1) for own in models)
    kl = float((p.exp() * (p - q)).sum(-1).mean())
    assert result["held_out"]["kl"] == pytest.approx(kl, rel=0.1)


def test_it_loses_less_than_plain_rounding_to_the_same_types(source, tmp_path):
    ours, plain, data = tmp_path / "ours.gguf", tmp_path / "plain.gguf", tokens(32)
    coquant.quantize_gguf(source, ours, data, type="q4_0", own_text=False)
    types = read(ours)[0]

    def round_plainly(_, tensors):
        for name, tensor in tensors.items():
            kind = gguf.GGMLQuantizationType[types[name]]
            tensors[name] = torch.from_numpy(
                gguf.dequantize(gguf.quantize(tensor.numpy(), kind), kind)
            )

    convert(model := tiny_model("Llama 3"), plain, torch.float32, round_plainly)
    exact, got, rounded = (logits(reopened(path, model)) for path in (source, ours, plain))
    assert distance(got, exact) < 0.85 * distance(rounded, exact)


def test_data_without_an_end(source, tmp_path):
    rows = (tokens(1, 32, seed)[0] for seed in itertools.count())
    settings = {"samples": 8, "own_text": False, "type": "Q4_0"}
    result = coquant.quantize_gguf(source, tmp_path / "out.gguf", rows, **settings)
    assert result["held_out"]["kl"] > 0 and not result["held_out"]["on_own_text"]


def test_a_type_keeps_llama_cpps_choices(tmp_path):
    """As llama-quantize makes them for this file, with an importance matrix."""
    model = tiny_model("Llama 2", 256, num_hidden_layers=8, num_attention_heads=2)
    source = convert(model, tmp_path / "in.gguf")
    coquant.quantize_gguf(source, tmp_path / "out.gguf", tokens(1), type="Q4_K", own_text=False)
    types, _, fields = read(tmp_path / "out.gguf")
    wide = (0, 3, 6, 7)
    for depth in range(8):
        assert types[f"blk.{depth}.attn_v.weight"] == ("Q6_K" if depth in wide else "Q4_K")
        assert types[f"blk.{depth}.ffn_down.weight"] == ("Q8_0" if depth in wide else "Q5_0")
        assert types[f"blk.{depth}.attn_q.weight"] == "Q4_K"
    assert (types["output.weight"], types["token_embd.weight"]) == ("Q6_K", "Q4_K")
    assert fields["general.file_type"][1] == gguf.LlamaFileType.MOSTLY_Q4_K_M


def test_the_budget_spares_an_input_with_an_outlier(tmp_path):
    model = tiny_model("Llama 2", 256, num_hidden_layers=1)
    model.model.norm.weight.data[7] *= 200
    model.lm_head.weight.data[:, 7] /= 200
    source, settings = convert(model, tmp_path / "in.gguf"), {"samples": 8, "seq_len": 64}
    stock = coquant.quantize_gguf(source, tmp_path / "stock.gguf", type="Q5_K_M", **settings)
    ours = coquant.quantize_gguf(source, tmp_path / "ours.gguf", size=stock["bytes"], **settings)
    assert "K" not in read(tmp_path / "ours.gguf")[0]["output.weight"]
    assert ours["held_out"]["kl"] < stock["held_out"]["kl"] / 3


def test_costly_activations_get_a_type_with_short_blocks(tmp_path):
    model = tiny_model("Llama 2", 256, num_hidden_layers=1, intermediate_size=256)
    source = FloatFile(convert(model, tmp_path / "in.gguf", torch.float32))
    structure = probe(model, Batch.of_tokens(tokens(1, 4)))
    budget = TypeBudget(source, find_pieces(source, model, structure), Goal(bits=4.5))
    costs = dict.fromkeys(budget.outputs, GroupedCosts(1, {32: 0, 256: 0}))
    costs["model.layers.0.mlp.down_proj"] = GroupedCosts(1, {32: 0.1, 256: 1})
    types = budget.plan(Sensitivities(grouped=costs), structure).types
    assert TYPES[types["blk.0.ffn_down.weight"]].block == 32
    assert TYPES[types["blk.0.ffn_up.weight"]].block == 256


@pytest.mark.parametrize("mix", ["Q4_K_M", "Q5_K_M", "Q6_K"])
def test_the_budget_keeps_near_the_stock_files_speed(mix, tmp_path):
    """The activations' costs favour types with short blocks, which are slow."""
    model = tiny_model("Llama 2", 256, num_hidden_layers=4, intermediate_size=512)
    source = FloatFile(convert(model, tmp_path / "in.gguf", torch.float32))
    structure = probe(model, Batch.of_tokens(tokens(1, 4)))
    pieces = find_pieces(source, model, structure)
    stock = TypeBudget(source, pieces, Goal(mix=mix)).plan(Sensitivities(), structure).types
    budget = TypeBudget(source, pieces, Goal(size=source.size_with(stock)))
    costs = {
        layer: GroupedCosts(1 + number % 5, {32: 0, 256: 0.03})
        for number, layer in enumerate(budget.outputs)
    }
    ours = budget.plan(Sensitivities(grouped=costs), structure).types

    def time(types):
        multiplied = types.keys() - {"token_embd.weight"}
        return sum(source.tensors[t].n_elements * DECODING_TIME[types[t]] for t in multiplied)

    assert time(ours) <= 1.07 * time(stock)
    assert 0.97 * source.size_with(stock) < source.size_with(ours) <= source.size_with(stock)


def test_each_size_is_filled_and_the_larger_loses_less(source, tmp_path, capsys):
    sizes = "--size", "60KB", "75KB"
    assert run("quantize", source, "-o", tmp_path / "m.gguf", *sizes, *QUICK, "--json") == 0
    small, large = json.loads(capsys.readouterr().out)["models"]
    assert tree(tmp_path).keys() == {"m-60KB.gguf", "m-75KB.gguf"}
    assert 59_000 < small["bytes"] <= 60_000 and 73_000 < large["bytes"] <= 75_000
    assert large["held_out"]["kl"] < 0.5 * small["held_out"]["kl"]


def test_a_run_resumes_after_a_failure_at_any_write(source, tmp_path, monkeypatch):
    command = "quantize", source, *QUICK, "--overwrite", "--resume", "-o"
    assert run(*command, whole := tmp_path / "whole.gguf") == 0
    (output := tmp_path / "out.gguf").write_text("old")
    commit, failed, solved = resuming.commit, set(), []

    def fail_once(temporary, final):
        if final not in failed:
            failed.add(final)
            raise OSError("No space left on device")
        commit(temporary, final)

    def save(*args):
        resuming.ResumableRun._save_stage(*args)
        solved.append(args[1])

    monkeypatch.setattr("coquant.gguf.workspace.commit", fail_once)
    monkeypatch.setattr(GgufWorkspace, "_save_stage", save)
    while run(*command, output):
        assert output.read_text() == "old" and len(failed) < 9
    assert solved == [0, 1, 2] and output.read_bytes() == whole.read_bytes()
    assert tree(tmp_path).keys() == {"whole.gguf", "out.gguf"}


def test_what_cannot_be_done_is_refused_by_name_before_any_work(
    source, float_folder, tmp_path, capsys, monkeypatch
):
    def edited(name, edit):
        return convert(tiny_model("Llama 3"), tmp_path / f"{name}.gguf", edit=edit)

    assert run("quantize", source, "-o", done := tmp_path / "done.gguf", *QUICK) == 0
    (cut := tmp_path / "cut.gguf").write_bytes(source.read_bytes()[:-500])
    (page := tmp_path / "page.gguf").write_text("<html>Not found</html>")
    (link := tmp_path / "link.gguf").symlink_to(source)
    unknown = tmp_path / "unknown.gguf"
    unknown.write_bytes(source.read_bytes().replace(b"llama", b"camel"))
    split = edited("split", lambda writer, _: writer.add_uint16("split.count", 2))
    lacking = edited("lacking", lambda _, tensors: tensors.pop("blk.1.ffn_up.weight"))
    before, output = tree(tmp_path), ("-o", tmp_path / "out.gguf")
    monkeypatch.setattr("coquant.cli.calibrating.prepare", None)
    for words, message in (
        ((float_folder, *output), "convert_hf_to_gguf.py"),
        ((float_folder, "-o", tmp_path / "out", "--type", "Q4_0"), "convert_hf_to_gguf.py"),
        ((tmp_path / "missing.gguf", *output), "no file"),
        ((done, *output), "already quantized"),
        ((cut, *output), "damaged"),
        ((page, *output), "damaged"),
        ((split, *output), "llama-gguf-split"),
        ((unknown, *output), "camel"),
        ((lacking, *output), "up_proj"),
        ((source, "-o", done), "--overwrite"),
        ((source, "-o", tmp_path), "is a folder"),
        ((source, "-o", link, "--overwrite"), "one of the inputs"),
        ((source, *output, "--size", "10KB"), "nearest is --size"),
        ((source, *output, "--bits", 3), "nearest is --bits 4.5"),
        ((source, *output, "--type", "Q9"), "Q4_K_M"),
        ((source, *output, "--type", "Q4_0", "--bits", 5), "type decides"),
        ((source, *output, "--activation-bits", 4), "only for our own format"),
        ((source, *output, "--head-bits", "none"), "--head-bits is only for"),
    ):
        capsys.readouterr()
        assert run("quantize", *words) == 2
        assert message in capsys.readouterr().err, words
    assert tree(tmp_path) == before


def test_a_weight_whose_inputs_were_reordered_is_refused(source, tmp_path, monkeypatch):
    def reordered(file):
        model, tokenizer = open_model(file)
        weight = model.model.layers[1].self_attn.o_proj.weight
        weight.data = weight.data.flip(1)
        return model, tokenizer

    monkeypatch.setattr("coquant.gguf.job.open_model", reordered)
    with pytest.raises(ValueError, match="llama cannot be mapped back.*layers.1.self_attn.o_proj"):
        coquant.quantize_gguf(source, tmp_path / "out.gguf")
    assert not tree(tmp_path)


def test_a_shared_experts_gate_is_read_and_copied(tmp_path):
    widths = {"moe_intermediate_size": 32, "shared_expert_intermediate_size": 96}
    experts = {"num_experts": 4, "num_experts_per_tok": 2, "num_key_value_heads": 2}
    model = build("qwen2_moe", vocab_size=258, **widths, **experts)
    source = convert(model, tmp_path / "in.gguf", torch.float32)
    assert distance(logits(open_model(FloatFile(source))[0]), logits(model)) < 1e-5
    coquant.quantize_gguf(source, tmp_path / "out.gguf", tokens(), own_text=False)
    types = read(tmp_path / "out.gguf")[0]
    assert types["blk.0.ffn_gate_inp_shexp.weight"] == "F32"
    assert "Q" in types["blk.0.ffn_up_shexp.weight"]


def test_a_width_that_no_type_holds_stays_in_float(tmp_path):
    source = convert(tiny_model("Llama 3", intermediate_size=80), tmp_path / "in.gguf")
    with pytest.warns(UserWarning, match=r"blk.\*.ffn_down.weight .its width is no multiple of 32"):
        result = coquant.quantize_gguf(source, tmp_path / "out.gguf", samples=4, seq_len=64)
    assert read(tmp_path / "out.gguf")[0]["blk.0.ffn_down.weight"] == "F16"
    assert result["held_out"]["kl"] > 0
