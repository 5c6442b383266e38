"""Tells the files of a folder that some loader reads from those that are the user's own.

A model's *companions* are the files beside its weights and configs that make it work. They come in
groups, and two models' files of one group must never be mixed.
"""

import json
import os
import re
from pathlib import Path, PurePosixPath
from typing import Any

WEIGHTS = "model.safetensors"
INDEX = "model.safetensors.index.json"
ADAPTER_CONFIG = "adapter_config.json"

_WEIGHT_FILES = re.compile(
    r"(pytorch_model|model|consolidated)(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?"
)
_DESCRIPTIONS = re.compile(
    r"(generation_|hf_quant_|quantize_|quantization_)?config\.json|params\.json"
    r"|configuration_coquant\.py|coquant_\w+\.json"
)
_ADAPTER_FILES = re.compile(r"adapter_(config\.json|model\.(safetensors|bin))")
_GROUPS = {
    "tokenizer": re.compile(
        r"(tokenizer(_config)?|special_tokens_map|added_tokens|tekken|normalizer|emoji|byte_maps"
        r"|(entity_|target_)?vocab(-src|-tgt)?|word_(shape|pronunciation))\.json"
        r"|(tokenizer|tiktoken|spiece|spm(_char)?|sentencepiece(\.bpe)?)\.model(\.v\w+)?"
        r"|(vocab|merges|dict)\.txt|(source|target)\.spm|bpe\.codes|prophetnet\.tokenizer"
        r"|.+\.tiktoken|chat_template\.jinja|additional_chat_templates"
    ),
    "processor": re.compile(
        r"(processor|(video_)?preprocessor|audio_tokenizer)_config\.json|chat_template\.json"
    ),
    "sentence-transformers": re.compile(
        r"(modules|config_sentence_transformers|sentence_[\w-]+_config)\.json"
    ),
    "generation": re.compile(r"custom_generate"),
}


def names_in(folder: Path) -> set[str]:
    return set(os.listdir(folder)) if folder.is_dir() else set()


def weight_files(folder: Path) -> set[str]:
    """With their index, and whatever it calls the shards."""
    places = json_or_none(folder / INDEX)
    shards = places.get("weight_map") if isinstance(places, dict) else None
    listed = set(map(str, shards.values())) if isinstance(shards, dict) else set()
    return {name for name in names_in(folder) if name in listed or _WEIGHT_FILES.fullmatch(name)}


def core_files(folder: Path) -> set[str]:
    """The weights and what describes them, which every new checkpoint replaces."""
    return weight_files(folder) | set(filter(_DESCRIPTIONS.fullmatch, names_in(folder)))


def companions(folder: Path) -> dict[str, set[str]]:
    """Names of files and subfolders, by group."""
    names = names_in(folder)
    groups = {group: set(filter(rule.fullmatch, names)) for group, rule in _GROUPS.items()}
    groups["sentence-transformers"] |= module_folders(folder) & names
    return groups


def module_folders(folder: Path) -> set[str]:
    """Where sentence-transformers keeps the pooling and the projections that follow the model."""
    modules = json_or_none(folder / "modules.json")
    entries = modules if isinstance(modules, list) else []
    paths = [PurePosixPath(str(e.get("path", ""))) for e in entries if isinstance(e, dict)]
    return {path.parts[0] for path in paths if path.parts} - {"..", "/"}


def model_files(folder: Path) -> set[str]:
    """Every name that a loader would read."""
    adapter = set(filter(_ADAPTER_FILES.fullmatch, names_in(folder)))
    return core_files(folder).union(adapter, *companions(folder).values())


def json_or_none(path: Path) -> Any:
    """The folder may be anybody's, so a file that cannot be read just says nothing."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
