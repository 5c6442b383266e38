import json
import random
import zlib

import pytest
from checkpoint.editing import edit_config
from safetensors.torch import load_file

import coquant
from coquant.checkpoint.layout import CheckpointError
from coquant.checkpoint.verifying import verify
from coquant.cli import main
from helpers import ROOT


def byte_ranges(content):
    start = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:start])
    del header["__metadata__"]
    return {name: range(*(start + at for at in e["data_offsets"])) for name, e in header.items()}


def flipped(content, position):
    changed = bytearray(content)
    changed[position] ^= 1 << random.randrange(8)
    return changed


def test_a_flipped_bit_in_any_tensor_is_found(packed_llama, tmp_path):
    packed_llama.save_pretrained(tmp_path, max_shard_size=40_000)
    assert len(paths := sorted(tmp_path.glob("*.safetensors"))) > 1
    for path in paths:
        content = path.read_bytes()
        for name, positions in byte_ranges(content).items():
            path.write_bytes(flipped(content, random.choice(positions)))
            for check in (verify, coquant.load):
                with pytest.raises(CheckpointError, match=name):
                    check(tmp_path)
        path.write_bytes(content)
    assert verify(tmp_path).checksums_checked


def test_an_index_that_names_an_impossible_file(tmp_path):
    index = {"metadata": {}, "weight_map": {"a": "9" * 5000}}
    (tmp_path / "model.safetensors.index.json").write_text(json.dumps(index))
    with pytest.raises(CheckpointError, match="is missing"):
        verify(tmp_path)


def test_checksums_are_as_documented(folder):
    tensors = load_file(folder / "model.safetensors")
    sums = json.loads(tensors["coquant_manifest"].numpy().tobytes())["checksums"]
    content = b"float32 [64]" + tensors["model.norm.weight"].numpy().tobytes()
    assert sums["model.norm.weight"] == f"{zlib.crc32(content):08x}"


def test_the_command(folder, float_folder, capsys):
    assert main(["verify", str(folder), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["checksums_checked"] is True
    assert main(["verify", str(ROOT / "tests/checkpoint/released/v1")]) == 0
    assert "no checksums" in capsys.readouterr().out
    edit_config(folder, lambda config: config.update(vocab_size=500))
    for wrong, message in (
        (folder, "config implies"),
        (float_folder, "not a coquant checkpoint"),
        (folder / "missing", "no model folder"),
    ):
        assert main(["verify", str(wrong)]) == 2
        assert message in capsys.readouterr().err
