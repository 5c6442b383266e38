"""Whatever fails, the source is unchanged, the output is whole or as it was, finished work is kept,
and the user gets one message."""

import errno
import os
import random
import shutil
from pathlib import Path

import pytest
import torch
from cli.folders import (
    OF_ANOTHER_MODEL,
    POOLING,
    USERS,
    edit_weights,
    float_source,
    run,
    tree,
    write,
)
from transformers import AutoModelForCausalLM

import coquant
from coquant.checkpoint import publishing
from coquant.quantize.job import resuming, workspace
from helpers import quantized, tiny

# Every way in which a run changes a disk.
WRITERS = (os, "fsync"), (os, "replace"), (os, "rename"), (shutil, "copyfile"), (torch, "save")
EXTRAS = [
    {name: text for name, text in POOLING.items() if name != "modules.json"}
    | {"modules.json": POOLING["modules.json"][::2]},
    {"chat_template.jinja": "{{ messages }}", "additional_chat_templates/rag.jinja": "{{ rag }}"},
    {"preprocessor_config.json": {"size": 3}},
    {"LICENSE.txt": "Theirs."},
    {"diary.txt": "Private."},
]


def failing(monkeypatch, step, error):
    """Makes that one of the writes raise, and returns the list that counts them."""
    calls = []

    def guarded(function):
        def call(*args, **kwargs):
            calls.append(function)
            if len(calls) == step:
                raise error
            return function(*args, **kwargs)

        return call

    for owner, name in WRITERS:
        monkeypatch.setattr(owner, name, guarded(getattr(owner, name)))
    return calls


def draw_source(generator, folder, tokenizer):
    sharded = generator.random() < 0.5
    model = tiny(generator.choice(["Llama 3", "GPT-2"]), num_hidden_layers=1)
    float_source(folder, tokenizer, model, max_shard_size=40_000 if sharded else "1GB")
    if not sharded and generator.random() < 0.7:
        edit_weights(folder, lambda tensors: tensors.update({"mtp.weight": torch.ones(3)}))
    extras = {}
    for files in generator.sample(EXTRAS, generator.randrange(len(EXTRAS) + 1)):
        extras |= files
    write(folder, extras)
    return extras.keys() - {"diary.txt", "pool/config.json"}


def draw_output(generator, kind, output, source):
    """Returns the user's own files."""
    users = {}
    if kind == "empty":
        output.mkdir()
    elif kind == "another model":
        users = generator.choice([USERS, USERS | {"logs/a.txt": "Mine."}])
        stale = {n: text for n, text in OF_ANOTHER_MODEL.items() if "adapter" not in n}
        write(output, stale | users)
    elif kind == "alias":
        output.symlink_to(source)
    return users


OUTPUTS = "another model", "absent", "another model", "empty", "another model", "alias"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(n, marks=pytest.mark.slow) for n in range(12, 72))]
)
def test_any_source_output_and_point_of_failure(seed, quantize, tokenizer, tmp_path, capsys):
    generator, kind = random.Random(seed), OUTPUTS[seed // 2 % len(OUTPUTS)]
    source, output, reference = (tmp_path / name for name in ("source", "out", "reference"))
    carried = draw_source(generator, source, tokenizer)
    users = draw_output(generator, kind, output, source)
    original, before = tree(source), tree(output)
    model = quantized(AutoModelForCausalLM.from_pretrained(source), "rtn") if seed % 2 else None

    def attempt(target, *more):
        """By the command, or by a save from Python. Returns whether it succeeded."""
        if model is None:
            return quantize(source, target, "--overwrite", *more) == 0
        try:
            model.save_pretrained(target)
        except (OSError, ValueError, KeyboardInterrupt):
            return False
        return True

    if kind == "alias":
        assert not attempt(output) and tree(source) == original
        return
    assert attempt(tmp_path / "fresh")
    write(tmp_path / "fresh", users)
    whole = tree(tmp_path / "fresh")
    assert all(whole[name] == original[name] for name in carried) and "diary.txt" not in whole
    if output.exists():
        shutil.copytree(output, reference)
    with pytest.MonkeyPatch.context() as patch:
        writes = failing(patch, 0, None)
        assert attempt(reference) and tree(reference) == whole
    # The last writes publish, so they are drawn more often.
    step = round(generator.triangular(1, len(writes), len(writes)))
    error = generator.choice([OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
    capsys.readouterr()
    with pytest.MonkeyPatch.context() as patch:
        failing(patch, step, error)
        succeeded = attempt(output)
    said, after = capsys.readouterr().err, tree(output)
    without_loss = after | {"README.md": whole["README.md"]}
    assert without_loss == whole or (after == before and not succeeded)
    assert said.count("coquant: error") + said.count("coquant: interrupted") <= 1
    assert attempt(output, "--resume") and tree(source) == original
    assert tree(output) | {"README.md": whole["README.md"]} == whole
    assert not list(tmp_path.glob(".*"))


def test_a_full_disk_inside_torch_is_named(quantize, source, tmp_path, capsys, monkeypatch):
    class Full:
        written = 0

        def write(self, content):
            self.written += len(content)
            if self.written > 2000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return len(content)

        def flush(self):
            pass

    save = torch.save
    monkeypatch.setattr(torch, "save", lambda value, _: save(value, Full()))
    assert quantize(source, tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert "error: [Errno 28] No space left on device" in said and "unexpected pos" not in said


def test_a_failed_measurement_publishes_all_the_same(
    quantize, source, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(resuming, "held_out_loss", lambda *_, **__: torch.empty(2**50))
    assert quantize(source, tmp_path / "out") == 0
    assert "not measured, since measuring it failed" in capsys.readouterr().out
    assert run("verify", tmp_path / "out") == 0 and not list(tmp_path.glob(".*"))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("moves", [2, 6, 9])
def test_a_kill_between_two_moves_mixes_no_models(moves, quantize, source, tmp_path, monkeypatch):
    write(output := tmp_path / "out", {"logs/a.txt": "Mine."})
    write(output, dict.fromkeys(["config.json", "model.safetensors", "vocab.json"], "{}"))
    replace, done = Path.replace, []

    def move(path, target):
        if output in (path.parent, target.parent):
            if len(done) == moves:
                raise Killed
            done.append(path)
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Path, "replace", move)
        patch.setattr(publishing.ExitStack, "callback", lambda *_: None)  # nothing is undone
        quantize(source, output, "--overwrite")
    assert len(done) == moves and not (output / "config.json").exists()
    assert quantize(source, output, "--resume") == quantize(source, tmp_path / "fresh") == 0
    assert tree(output) == tree(tmp_path / "fresh") | {"logs/a.txt": b"Mine."}


def test_a_model_that_arrives_during_the_run_is_not_replaced(
    quantize, source, tmp_path, capsys, monkeypatch
):
    output, check = tmp_path / "out", workspace.check_opens
    monkeypatch.setattr(
        workspace, "check_opens", lambda *args: (check(*args), shutil.copytree(source, output))
    )
    assert quantize(source, output) == 2 and tree(output) == tree(source)
    assert "--overwrite" in (said := capsys.readouterr().err) and "--resume" in said
    assert quantize(source, output, "--resume", "--overwrite") == 0
    coquant.load(output)


def test_eval_keeps_its_figures_if_a_later_step_fails(
    quantize, source, float_folder, tmp_path, capsys, monkeypatch
):
    assert quantize(source, output := tmp_path / "out") == 0
    evaluate = "eval", output, "--data", float_folder.parent / "data.txt", "--samples", 1
    failing(monkeypatch, 1, OSError("No space left"))
    capsys.readouterr()
    assert run(*evaluate, "--card") == 0
    said = capsys.readouterr()
    assert "perplexity" in said.out and "not in the model card" in said.err
    monkeypatch.setattr("coquant.cli.judging.run_tasks", lambda *_: 1 / 0)
    assert run(*evaluate, "--tasks", "piqa") == 2
    said = capsys.readouterr().err
    assert "ZeroDivisionError" in said and "perplexity" in said and "Traceback" not in said
    monkeypatch.setenv("COQUANT_TRACEBACK", "1")
    assert run(*evaluate, "--tasks", "piqa") == 2 and "Traceback" in capsys.readouterr().err
