import json
import os
import shutil
import socket
import subprocess
import sys

import pytest
import torch
from transformers import AutoModelForCausalLM

import coquant
from coquant.cli import main
from coquant.quantize.job import resources, resuming, workspace
from helpers import distance, logits, python, quantized, tiny, tokens

# Runs the command, and dies without cleaning up when a stage is about to be recorded.
KILLED_AT = """
import os, sys
from coquant.cli import main
from coquant.quantize.job.workspace import Workspace
save = Workspace._save_stage
Workspace._save_stage = lambda *args: os._exit(9) if args[1] == {} else save(*args)
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(scope="module")
def command(float_folder):
    data = ["--data", str(float_folder.parent / "data.txt"), "--samples", "20", "--seq-len", "256"]
    return lambda output, *more: ["quantize", str(float_folder), "-o", str(output), *data, *more]


@pytest.fixture(scope="module")
def checkpoint(command, tmp_path_factory):
    assert main(command(folder := tmp_path_factory.mktemp("cli") / "packed")) == 0
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def run_json(capsys, *args):
    capsys.readouterr()
    assert main([*map(str, args), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def refuses(capsys, args, message):
    capsys.readouterr()
    assert main(list(map(str, args))) == 2
    output = capsys.readouterr()
    assert output.out == "" and message in output.err


@pytest.mark.parametrize("family", ["Llama 3", "GPT-2", "Mixtral", "GPT-NeoX"])
def test_streaming_gives_what_quantize_does(family, tokenizer, text, tmp_path, capsys):
    tiny(family).to(torch.bfloat16).save_pretrained(
        source := tmp_path / "float", max_shard_size=50_000
    )
    tokenizer.save_pretrained(source)
    (tmp_path / "data.txt").write_text(text, encoding="utf-8")
    result = run_json(
        capsys, "quantize", source, "-o", tmp_path / "packed", "--data", tmp_path / "data.txt"
    )
    assert result["bits_per_weight"] == 8 * result["bytes"] / tiny(family).num_parameters()
    expected = quantized(AutoModelForCausalLM.from_pretrained(source), data=text)
    assert torch.equal(logits(coquant.load(tmp_path / "packed")), logits(expected))
    assert {path.name for path in tmp_path.iterdir()} == {"float", "packed", "data.txt"}


def test_quantize_with_no_data(float_folder, tmp_path, capsys):
    result = run_json(
        capsys, "quantize", float_folder, "-o", tmp_path, "--samples", 4, "--seq-len", 64
    )
    assert (
        result["bytes"] == sum(path.stat().st_size for path in tmp_path.glob("*.safetensors")) > 0
    )


def test_generate_eval_report_and_export(checkpoint, float_folder, tokenizer, tmp_path, capsys):
    ids = torch.tensor([tokenizer("abc").input_ids])
    expected = coquant.load(checkpoint).generate(ids, max_new_tokens=5, do_sample=False)[0]
    result = run_json(capsys, "generate", checkpoint, "abc", "--max-new-tokens", 5)
    assert result["text"] == tokenizer.decode(expected, skip_special_tokens=True)
    data = float_folder.parent / "data.txt"
    result = run_json(
        capsys, "eval", checkpoint, "--data", data, "--against", float_folder, "--samples", 2
    )
    assert result["tokens"] == 510 and 0 < result["kl"] < 0.05
    run_json(capsys, "report", checkpoint, "-o", tmp_path / "page.html")
    assert "The worst layers" in (tmp_path / "page.html").read_text(encoding="utf-8")
    run_json(
        capsys,
        "export",
        checkpoint,
        "-o",
        tmp_path / "m.pt2",
        "--target",
        "pt2",
        "--keep-operators",
    )
    assert torch.export.load(tmp_path / "m.pt2").module()(ids).shape == (1, 3, 211)


def test_mistakes_get_one_message_and_lose_nothing(
    command, checkpoint, float_folder, tmp_path, capsys
):
    before, output = contents(checkpoint), tmp_path / "out"
    for args, message in (
        (command(checkpoint), "not empty"),
        (command(checkpoint / "config.json"), "is a file"),
        (command(float_folder, "--overwrite"), "own folder"),
        (command(output, "--data", tmp_path / "missing.txt"), "no file"),
        (command(output, "--device", "abacus"), "not available"),
        (["quantize", checkpoint, "-o", output], "already quantized"),
        (["quantize", tmp_path / "missing", "-o", output], "no model folder"),
        (["generate", checkpoint, ""], "prompt is empty"),
        (["generate", checkpoint, "a" * 250], "256 positions"),
        (["report", float_folder, "-o", output], "not a coquant checkpoint"),
        (
            ["export", checkpoint, "-o", checkpoint / "config.json", "--target", "pt2"],
            "--overwrite",
        ),
    ):
        refuses(capsys, args, message)
    assert contents(checkpoint) == before and not list(tmp_path.iterdir())


def test_too_little_disk_is_refused_early(command, tmp_path, capsys, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(resources.shutil, "disk_usage", lambda _: usage)
    refuses(capsys, command(tmp_path / "out"), "GB of disk")


def test_resume_after_a_kill_ends_in_the_same_bytes(
    command, checkpoint, tmp_path, capsys, monkeypatch
):
    output = tmp_path / "out"
    assert python("-c", KILLED_AT.format(2), *command(output), check=False).returncode == 9
    assert not output.exists()
    refuses(capsys, command(output), "--resume")
    refuses(capsys, command(output, "--resume", "--recipe", "paper"), "different recipe")
    refuses(capsys, command(output, "--resume", "--samples", "19"), "different data")
    saved, save = [], workspace.Workspace._save_stage
    monkeypatch.setattr(
        workspace.Workspace, "_save_stage", lambda s, *a: (saved.append(a[0]), save(s, *a))
    )
    with monkeypatch.context() as patch:  # Another machine would sample other text.
        patch.setattr("coquant.data.batches.sample_windows", None)
        assert main(command(output, "--resume")) == 0
    assert main(command(output, "--resume")) == 0  # as after a kill at the very end
    refuses(capsys, command(output, "--resume", "--samples", "19"), "a different run")
    assert saved == [2, 3] and contents(output) == contents(checkpoint)


def test_a_failure_at_every_write_keeps_the_old_content_and_resumes(
    command, checkpoint, tmp_path, monkeypatch
):
    (output := tmp_path / "out").mkdir()
    (output / "config.json").write_text("old")
    commit, failed = workspace.commit, set()

    def fail_once(temporary, final):
        if final not in failed:
            failed.add(final)
            raise OSError("No space left on device")
        commit(temporary, final)

    for module in workspace, resuming:
        monkeypatch.setattr(module, "commit", fail_once)
    while main(command(output, "--overwrite", "--resume")):
        assert contents(output) == {"config.json": b"old"} and len(failed) < 20
    assert len(failed) == 11 and contents(output) == contents(checkpoint)


def launch(scripts, args):
    """What torchrun does, but for killing the survivors."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": "2",
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, *args],
            env=os.environ | shared | {"RANK": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank, script in enumerate(scripts)
    ]
    return [(process.communicate(timeout=300)[1], process.returncode) for process in processes]


@pytest.mark.slow
def test_two_processes_with_uneven_shares_and_one_that_dies(
    command, checkpoint, float_folder, tmp_path
):
    healthy, output = KILLED_AT.format(-1), tmp_path / "out"  # 20 windows make three batches
    (message, status), (_, killed) = launch([healthy, KILLED_AT.format(1)], command(output))
    assert (
        (status, killed) == (2, 9) and "Another process" in message and "Traceback" not in message
    )
    assert [status for _, status in launch([healthy] * 2, command(output, "--resume"))] == [0, 0]
    ids = tokens(16) % 100
    expected = logits(AutoModelForCausalLM.from_pretrained(float_folder), ids)
    shared, alone = coquant.load(output), coquant.load(checkpoint)
    assert distance(logits(shared, ids), expected) < 1.1 * distance(logits(alone, ids), expected)
    means = [model.model.layers[2].mlp.up_proj.weight.channels[0] for model in (shared, alone)]
    torch.testing.assert_close(*means, atol=1e-4, rtol=0)
