"""Folders to quantize from and into, and the quickest run that does it."""

import json
import os

from safetensors.torch import load_file, save_file

from coquant.cli import main
from helpers import tiny

QUICK = "--recipe", "rtn", "--samples", 2, "--seq-len", 32, "--no-own-text"
POOLING = {
    "modules.json": [
        {"idx": 0, "name": "0", "path": "", "type": "sentence_transformers.models.Transformer"},
        {"idx": 1, "name": "1", "path": "pool", "type": "sentence_transformers.models.Pooling"},
        {"idx": 2, "name": "2", "path": "2_Router", "type": "routing.Router"},
    ],
    "sentence_bert_config.json": {"max_seq_length": 24},
    "pool/config.json": {"word_embedding_dimension": 32, "pooling_mode_cls_token": True},
    "2_Router/query/model.safetensors": "weights",
    "routing.py": "from .tables import TABLE",
    "tables.py": "TABLE = 'routes.tsv'",
    "routes.tsv": "a\tb",
}
OF_ANOTHER_MODEL = POOLING | {
    "config.json": {"model_type": "other", "auto_map": {"AutoModel": "modeling_other.Other"}},
    "modeling_other.py": "from . import layers",
    "layers.py": "",
    "model.safetensors.index.json": {"weight_map": {"a": "part-a.safetensors"}},
    "additional_chat_templates/tools.jinja": "{{ tools }}",
    "custom_generate/generate.py": "",
    **dict.fromkeys(["part-a.safetensors", "pytorch_model.bin", "model.fp16.safetensors"], "old"),
    **dict.fromkeys(["adapter_model.safetensors", "chat_template.jinja", "spiece.model"], "old"),
    **{
        f"{name}.json": {}
        for name in ("adapter_config", "added_tokens", "hf_quant_config", "preprocessor_config")
    },
}
del OF_ANOTHER_MODEL["routes.tsv"]
USERS = {"notes.txt": "Mine.", "train.py": "pass", "LICENSE": "Mine.", "README.md": "Mine."}


def tree(folder):
    """Every file's bytes, and every link's target."""
    return {
        path.relative_to(folder).as_posix(): os.readlink(path)
        if path.is_symlink()
        else path.read_bytes()
        for path in folder.rglob("*")
        if path.is_symlink() or path.is_file()
    }


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content if isinstance(content, str) else json.dumps(content))


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def edit_weights(folder, change):
    tensors = {name: t.clone() for name, t in load_file(folder / "model.safetensors").items()}
    change(tensors)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})


def float_source(folder, tokenizer, model=None, **saving):
    (model or tiny(num_hidden_layers=1)).save_pretrained(folder, **saving)
    tokenizer.save_pretrained(folder)
    return folder


def run(*words):
    return main(list(map(str, words)))
