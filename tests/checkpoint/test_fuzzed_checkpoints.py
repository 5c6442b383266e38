"""A damaged checkpoint opens and runs, or gets our own error, quickly and in bounded memory."""

import contextlib
import random
import shutil

import pytest
import torch
from checkpoint.editing import edit_config, edit_manifest, edit_tensors

import coquant
from coquant.checkpoint.layout import CheckpointError
from coquant.checkpoint.manifest import MANIFEST
from coquant.checkpoint.verifying import verify
from fuzzing import bounded, damage_json, damaged_bytes
from helpers import ROOT, logits, quantized, tiny, tokens

IDS = tokens(1, 6) % 32


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """Checkpoints, with their logits."""
    folders = [ROOT / f"tests/checkpoint/released/v{version}" for version in (1, 2)]
    for family, recipe, size in (("Mixtral", "quik", "1GB"), ("GPT-2", "default", 60_000)):
        folders.append(tmp_path_factory.mktemp("sample"))
        quantized(tiny(family), recipe).save_pretrained(folders[-1], max_shard_size=size)
    return [(folder, logits(coquant.load(folder), IDS)) for folder in folders]


def damage_a_file(folder, generator):
    path = generator.choice(sorted(path for path in folder.iterdir() if path.name != "README.md"))
    content = path.read_bytes()
    in_header = path.suffix == ".safetensors" and generator.random() < 0.6
    header = 8 + int.from_bytes(content[:8], "little") if in_header else None
    path.write_bytes(damaged_bytes(content, generator, header))
    return path.name


def damage_the_config(folder, generator):
    edit_config(folder, lambda config: damage_json(config, generator))


def damage_the_manifest(folder, generator):
    edit_manifest(folder, lambda manifest: damage_json(manifest, generator))


def forge_a_tensor(folder, generator):
    """With a checksum to match, where there are any."""

    def change(tensors):
        name = generator.choice(sorted(name for name in tensors if MANIFEST not in name))
        old = tensors[name]
        content = bytearray(generator.randbytes(old.nbytes))
        noise = torch.frombuffer(content, dtype=old.dtype).view(old.shape)
        choices = [noise, noise, old[:0], old[None], old.long(), old.half(), old.bool(), old * 0]
        tensors[name] = generator.choice(choices)

    edit_tensors(folder, change)
    if folder.name != "v1":
        edit_manifest(folder, lambda _: None)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seeds",
    [range(100), pytest.param(range(100, 1220), marks=pytest.mark.slow)],
    ids=["quick", "long"],
)
def test_damaged_checkpoints(samples, tmp_path, seeds):
    refused = 0
    for seed in seeds:
        generator = random.Random(seed)
        source, expected = generator.choice(samples)
        shutil.copytree(source, folder := tmp_path / source.name)
        kinds = [damage_a_file, damage_the_config]
        if (folder / "model.safetensors").exists():
            kinds += [forge_a_tensor] + [damage_the_manifest] * (folder.name != "v1")
        damage = generator.choice(kinds)
        damaged = damage(folder, generator) or ""
        with bounded():
            _, model = (attempt(check, folder, seed) for check in (verify, coquant.load))
            if model is None:
                refused += 1
            elif damaged.endswith(".safetensors") and folder.name != "v1":
                assert torch.equal(logits(model, IDS), expected), f"seed {seed}"
            elif damage in (forge_a_tensor, damage_the_manifest):
                assert logits(model, IDS).shape == expected.shape, f"seed {seed}"
            else:  # a model takes its own settings on trust, but the kernels must not
                with contextlib.suppress(TypeError, ValueError, RuntimeError, IndexError):
                    logits(model, IDS)
        shutil.rmtree(folder)
    assert 0.3 < refused / len(seeds) < 0.95


def attempt(check, folder, seed):
    try:
        return check(folder)
    except CheckpointError as error:
        assert "allocate" not in str(error), f"seed {seed}"
        return None
    except Exception as error:
        raise AssertionError(f"seed {seed}") from error
