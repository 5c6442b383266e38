"""Changes a checkpoint's files behind its back."""

import json

import torch
from safetensors.torch import load_file, save_file

from coquant.checkpoint.manifest import MANIFEST, MANIFEST_CHECKSUM, checksum


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def edit_config(folder, change):
    config = json.loads((folder / "config.json").read_text())
    change(config)
    (folder / "config.json").write_text(json.dumps(config))


def edit_tensors(folder, change):
    tensors = {name: t.clone() for name, t in load_file(folder / "model.safetensors").items()}
    change(tensors)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})


def edit_manifest(folder, change):
    """Every checksum is made right again, so that the checks behind them are reached."""

    def as_tensor(text):
        return torch.tensor(list(text.encode()), dtype=torch.uint8)

    def rewrite(tensors):
        manifest = json.loads(tensors.pop(MANIFEST).numpy().tobytes())
        del tensors[MANIFEST_CHECKSUM]
        manifest["checksums"] = {name: checksum(tensor) for name, tensor in tensors.items()}
        change(manifest)
        tensors[MANIFEST] = as_tensor(json.dumps(manifest))
        tensors[MANIFEST_CHECKSUM] = as_tensor(checksum(tensors[MANIFEST]))

    edit_tensors(folder, rewrite)
