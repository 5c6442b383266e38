import shutil

import huggingface_hub.constants
import pytest
import torch
import transformers.utils.hub
from tie_free import errors

import coquant
from helpers import EIGHT_BITS, logits, quantized


def test_a_subfolder_of_a_folder(folder, packed_llama):
    model = coquant.load(folder.parent, subfolder=folder.name, revision="main", token="unused")
    assert torch.equal(logits(model), logits(packed_llama))


def test_a_revision_and_a_subfolder_on_the_hub(folder, llama, packed_llama, tmp_path, monkeypatch):
    """The hub is its offline cache, with another model at each revision."""
    repository, other = tmp_path / "hub/models--someone--packed", quantized(llama, "rtn")
    (repository / "refs").mkdir(parents=True)
    for branch, commit in ("main", "a" * 40), ("other", "b" * 40):
        (repository / "refs" / branch).write_text(commit)
        shutil.copytree(folder, repository / "snapshots" / commit)
    other.save_pretrained(repository / "snapshots" / commit / "small")
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(repository.parent))
    fetch, tokens = transformers.utils.hub.cached_files, {}

    def spy(path_or_repo_id, filenames, **options):
        tokens.setdefault(filenames[0], set()).add(options.get("token"))
        return fetch(path_or_repo_id, filenames, **options)

    assert torch.equal(logits(coquant.load("someone/packed")), logits(packed_llama))
    monkeypatch.setattr(transformers.utils.hub, "cached_files", spy)
    model = coquant.load("someone/packed", revision="other", subfolder="small", token="made-up")
    assert torch.equal(logits(model), logits(other))
    assert tokens["config.json"] == tokens["model.safetensors"] == {"made-up"}


@pytest.mark.parametrize("dtype", [torch.bfloat16, "float16", torch.float64])
def test_a_dtype_leaves_the_packed_weights(llama, tmp_path, dtype):
    packed = quantized(llama, **EIGHT_BITS)  # so that a code which tips moves little
    packed.save_pretrained(tmp_path)
    model = coquant.load(tmp_path, dtype=dtype)
    assert str(logits(model).dtype).endswith(str(dtype)) and model.dtype == logits(model).dtype
    assert errors(logits(model), logits(packed)).max() < 0.06
    got, saved = (m.model.layers[0].mlp.up_proj.weight for m in (model, packed))
    assert torch.equal(got.low_codes, saved.low_codes) and torch.equal(got.scales, saved.scales)


@pytest.mark.parametrize(
    "device_map", ["auto", "cpu", {"model": "cpu", "lm_head": torch.device("cpu")}]
)
def test_a_device_map_of_one_device(folder, packed_llama, device_map):
    model = coquant.load(folder, device_map=device_map).cpu()
    assert torch.equal(logits(model), logits(packed_llama))


def test_what_cannot_work_is_refused(folder):
    for options, message in (
        ({"revision": "v2"}, "has no revision 'v2'"),
        ({"subfolder": "missing"}, "no model folder"),
        ({"dtype": torch.int8}, "^dtype must be"),
        ({"dtype": "fp16"}, "^dtype must be"),
        ({"device_map": {"model": "cpu", "lm_head": "disk"}}, "^A coquant .* not offloaded"),
        ({"device_map": "meta"}, "not offloaded"),
        ({"device_map": "cuda:99"}, "^The device 'cuda:99' is not available"),
    ):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            coquant.load(folder, **options)
