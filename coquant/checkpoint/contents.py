"""Tells the files of a folder that some loader reads from those that are the user's own.

A model's *companions* are the files beside its weights and configs that make it work. They come in
groups, and two models' files of one group must never be mixed.
"""

import json
import os
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

CONFIG = "config.json"
WEIGHTS = "model.safetensors"
INDEX = "model.safetensors.index.json"
ADAPTER_CONFIG = "adapter_config.json"
LICENCE = re.compile(r"(licen[cs]e|notice|copying|use_policy)([._-].*)?", re.IGNORECASE)

_WEIGHT_FILES = re.compile(
    r"((pytorch_|tf_|flax_)?model|consolidated)(\.(fp16|bf16|fp32))?(-\d+-of-\d+)?"
    r"\.(safetensors|bin|h5|msgpack)(\.index(\.(fp16|bf16|fp32))?\.json)?"
)
_DESCRIPTIONS = re.compile(
    r"(generation_|hf_quant_|quant_|quantize_|quantization_)?config\.json|params\.json"
    r"|configuration_coquant\.py|coquant_\w+\.json"
)
_ADAPTER_FILES = re.compile(r"adapter_(config\.json|model\.(safetensors|bin))")
_GROUPS = {
    "tokenizer": re.compile(
        r"(tokenizer(_config)?|special_tokens_map|added_tokens|tekken|normalizer|emoji|byte_maps"
        r"|(entity_|target_)?vocab(-src|-tgt)?|word_(shape|pronunciation))\.json"
        r"|(tokenizer|tiktoken|spiece|spm(_char)?|sentencepiece(\.bpe)?)\.model(\.v\w+)?"
        r"|(vocab|merges|dict)\.txt|(source|target)\.spm|bpe\.codes|prophetnet\.tokenizer"
        r"|tokenizer(\.\d+)+\.json|.+\.tiktoken|chat_template\.jinja|additional_chat_templates"
    ),
    "processor": re.compile(
        r"(processor|(video_)?preprocessor|audio_tokenizer)_config\.json|chat_template\.json"
        r"|(qformer|decoder|alignment|audio|speech|action|protein|char|bpe|wp)_tokenizer"
    ),
    "sentence-transformers": re.compile(
        r"(modules|config_sentence_transformers|sentence_[\w-]+_config)\.json"
    ),
    "generation": re.compile(r"custom_generate"),
}


def names_in(folder: Path) -> set[str]:
    return set(os.listdir(folder)) if folder.is_dir() else set()


def weight_files(folder: Path) -> set[str]:
    """In every format, with their index, and whatever that or the config calls them."""
    listed = {*shards_of(folder / INDEX), settings_in(folder / CONFIG).get("transformers_weights")}
    return {name for name in names_in(folder) if name in listed or _WEIGHT_FILES.fullmatch(name)}


def loaded_weights(folder: Path) -> set[str]:
    """Those of the one format that transformers prefers."""
    named = settings_in(folder / CONFIG).get("transformers_weights")
    usual = [WEIGHTS, INDEX, "pytorch_model.bin", "pytorch_model.bin.index.json"]
    for name in [named] if isinstance(named, str) else usual:
        if (folder / name).is_file():
            return {name, *(shards_of(folder / name) if name.endswith(".json") else ())}
    return set()


def shards_of(index: Path) -> set[str]:
    places = settings_in(index).get("weight_map")
    return set(map(str, places.values())) if isinstance(places, dict) else set()


def core_files(folder: Path) -> set[str]:
    """The weights, what describes them, and the model's code. A new checkpoint replaces all."""
    descriptions = set(filter(_DESCRIPTIONS.fullmatch, names_in(folder)))
    return weight_files(folder) | descriptions | code_files(folder, [CONFIG])


def adapter_files(folder: Path) -> set[str]:
    return set(filter(_ADAPTER_FILES.fullmatch, names_in(folder)))


def companions(folder: Path) -> dict[str, set[str]]:
    """Names of files and subfolders, by group."""
    names = names_in(folder)
    groups = {group: set(filter(rule.fullmatch, names)) for group, rule in _GROUPS.items()}
    # There sentence-transformers keeps the pooling and the projections that follow the model.
    paths = [PurePosixPath(str(module.get("path", ""))) for module in embedding_modules(folder)]
    groups["sentence-transformers"] |= {path.parts[0] for path in paths if path.parts} & names
    return {group: files | code_files(folder, files) for group, files in groups.items()}


def embedding_modules(folder: Path) -> list[dict[str, object]]:
    """The steps that sentence-transformers runs."""
    modules = json_or_none(folder / "modules.json")
    return [m for m in modules if isinstance(m, dict)] if isinstance(modules, list) else []


def code_files(folder: Path, configs: Iterable[str]) -> set[str]:
    """The Python files whose classes those configs name, and all that these import from here."""
    maps = [settings_in(folder / n).get("auto_map") for n in configs if n.endswith("config.json")]
    if "modules.json" in configs:
        maps += [module.get("type") for module in embedding_modules(folder)]
    modules, found = re.findall(r'"(\w+)\.\w+"', json.dumps(maps)), set()
    while modules:
        if (name := f"{modules.pop()}.py") not in found and os.path.isfile(folder / name):
            found.add(name)
            text = (folder / name).read_text(encoding="utf-8", errors="replace")
            modules += re.findall(r"(?m)^\s*from\s+\.(?:\s+import\s+)?(\w+)", text)
    return found


def model_files(folder: Path) -> set[str]:
    """Every name that a loader would read."""
    return core_files(folder).union(adapter_files(folder), *companions(folder).values())


def settings_in(path: Path) -> dict[str, Any]:
    return settings if isinstance(settings := json_or_none(path), dict) else {}


def json_or_none(path: Path) -> Any:
    """The folder may be anybody's, so a file that cannot be read just says nothing."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
