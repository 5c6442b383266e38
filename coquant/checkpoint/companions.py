"""Chooses the companions of a model that is saved from Python.

Users save a tokenizer or a processor themselves, before the model or after it. So what the target
holds for this model stays, what it holds for another goes, and the source fills the gaps.
"""

import warnings
from functools import partial
from pathlib import Path

import psutil
from transformers import AutoProcessor, AutoTokenizer, PreTrainedModel, ProcessorMixin

from coquant.checkpoint.carrying import carry, needed_files
from coquant.checkpoint.configs import is_checkpoint_folder
from coquant.checkpoint.contents import (
    CONFIG,
    code_files,
    companions,
    settings_in,
    weight_files,
)
from coquant.checkpoint.hub import complete_snapshot
from coquant.checkpoint.origin import Origin

# Files of an older layout, which would override what the user saves after the model.
_OVERRIDING = {"special_tokens_map.json", "added_tokens.json", "chat_template.json"}


def settle_companions(
    model: PreTrainedModel, origin: Origin, staged: Path, target: Path
) -> set[str]:
    """Adds the source's companions to `staged`, and returns the target's that stay."""
    source = origin.folder
    if source is not None and not _still_describes(model, origin, source):
        source = None  # the model was resized, or its folder holds another by now
    present = companions(target)
    kept = present
    if weight_files(target) and not _is_same_model(model, origin, target):
        kept = _saved_for_this_model(origin, source, target)
    kept_names = set().union(*kept.values())
    if source is not None:
        groups = {group for group, names in kept.items() if not names}
        _carry_groups(model, origin.name, source, groups, kept_names, staged)
    if stale := set().union(*present.values()) - kept_names:
        warnings.warn(
            f"The target held another model, whose {', '.join(sorted(stale))} did not stay. If you "
            "have a tokenizer or a processor of your own for this model, save it now.",
            stacklevel=4,
        )
    return kept_names


def _still_describes(model: PreTrainedModel, origin: Origin, source: Path) -> bool:
    replaced = is_checkpoint_folder(source) and not _is_same_model(model, origin, source)
    return _has_vocabulary_of(model, source) and not replaced


def _has_vocabulary_of(model: PreTrainedModel, folder: Path) -> bool:
    """A config may leave the size to its class."""
    settings = settings_in(folder / CONFIG)
    text = settings.get("text_config") or settings
    size = getattr(model.config.get_text_config(), "vocab_size", None)
    return bool(settings) and text.get("vocab_size", size) == size


def _is_same_model(model: PreTrainedModel, origin: Origin, target: Path) -> bool:
    """Whether the target holds these float weights, quantized in any way."""
    summary = settings_in(target / CONFIG).get("quantization_config")
    if not isinstance(summary, dict):  # a checkpoint's config may have lost it
        return origin.folder == target
    if origin.fingerprint and summary.get("source"):
        return bool(origin.fingerprint == summary["source"])
    same_type = summary.get("original_model_type") == model.config.model_type
    return same_type and _has_vocabulary_of(model, target)


def _saved_for_this_model(origin: Origin, source: Path | None, target: Path) -> dict[str, set[str]]:
    """The companions that this program has written beside another model's weights. If it wrote
    that model too, only those count that it wrote after making this one."""
    other = max((target / name).lstat().st_mtime for name in weight_files(target))
    if (target / CONFIG).exists():
        other = max(other, (target / CONFIG).stat().st_mtime)
    started = psutil.Process().create_time()
    since = started if other < started else max(other, origin.made)
    groups = {
        group: {name for name in names if (target / name).lstat().st_mtime > since}
        for group, names in companions(target).items()
    }
    if source is not None and not _vocabulary(source) <= _vocabulary(target):
        groups["tokenizer"] = set()
    return groups


def _vocabulary(folder: Path) -> set[str]:
    core = settings_in(folder / "tokenizer.json").get("model")
    entries = core.get("vocab", ()) if isinstance(core, dict) else ()
    return set(map(str, entries.items() if isinstance(entries, dict) else entries))


def _carry_groups(
    model: PreTrainedModel, name: str, source: Path, groups: set[str], kept: set[str], staged: Path
) -> None:
    architectures = settings_in(source / CONFIG).get("architectures") or ()
    if model.base_model is not model and type(model).__name__ not in architectures:
        groups.discard("sentence-transformers")  # the model has got a head in place of pooling
    needed = partial(needed_files, groups=groups, own_code=model.is_remote_code())
    complete_snapshot(name, source, needed)
    names = needed(source) - kept
    if "tokenizer" in groups and names & _OVERRIDING and _save_anew(source, groups, staged):
        names -= _OVERRIDING
    carry(source, names, staged)


def _save_anew(source: Path, groups: set[str], staged: Path) -> bool:
    """Writes the tokenizer and the processor in today's layout, if they open without their code."""
    processor = companions(source)["processor"] if "processor" in groups else set()
    if code_files(source, processor | {"tokenizer_config.json"}):
        return False
    loader = AutoProcessor if processor else AutoTokenizer
    try:
        opened = loader.from_pretrained(source, trust_remote_code=False)
    except Exception:  # for want of a library, perhaps; a copy of the files needs none
        return False
    if processor and not isinstance(opened, ProcessorMixin):
        return False
    opened.save_pretrained(staged)
    return True
