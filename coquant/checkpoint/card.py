"""The model card. Its last line is a checksum, so a README that a person has touched is known."""

import json
import os
import re
import warnings
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from coquant.checkpoint.configs import stored_manifest
from coquant.checkpoint.contents import (
    CONFIG,
    LICENCE,
    adapter_files,
    code_files,
    names_in,
    settings_in,
)
from coquant.checkpoint.entry import ENTRY
from coquant.checkpoint.publishing import clear, write_whole
from coquant.checkpoint.shards import Shards
from coquant.models.footprint import describe_reasons
from coquant.recipes import OPTIONAL, OVERRIDES

CARD = "README.md"
_LOSS = "\n## Measured loss\n\n"
_SEAL = "\n<!-- Saving again replaces this card, unless it has been edited. coquant:"
_OPENING = """\
---
library_name: coquant
tags:
- coquant
- quantized
---

# {architecture}, quantized with CoQuant

```python
import coquant

model = coquant.load(folder_or_hub_name{trust})
```

With coquant installed, transformers and the tools built on it also open this folder. Give them
`trust_remote_code=True`, or import coquant first.
"""
_SUBCLASS = (
    "This class's code is not in the folder: call its `from_pretrained` in place of `load`.\n"
)


def write_card(folder: Path, weights: int) -> None:
    """Describe the finished checkpoint in `folder`, whose float model had `weights` parameters."""
    shards = Shards.of_folder(folder)
    manifest = shards.manifest_or({})
    recipe = manifest["recipe"]
    brings_code = manifest["own_code"] and bool(code_files(folder, [CONFIG]) - {ENTRY})
    trust = ", trust_remote_code=True" if brings_code else ""
    lines = [
        _OPENING.format(architecture=_code(manifest["architecture"]), trust=trust),
        *([_SUBCLASS] if manifest["own_code"] and not brings_code else []),
        "## Size\n",
        f"{shards.size:,} bytes of safetensors files for {weights:,} weights: "
        f"{8 * shards.size / weights:.2f} bits per weight, all counted.",
    ]
    if floats := {name: str(reason) for name, reason in manifest["floats"].items()}:
        lines.append(f"\nLeft in float: {_code(describe_reasons(floats))}")
    lines.append("\n## Recipe\n")
    shown = {key for key, value in recipe.items() if value is not None or key not in OPTIONAL}
    lines += [f"- {key}: {_code(recipe[key])}" for key in ("name", *OVERRIDES) if key in shown]
    unmeasured = "None. `coquant eval FOLDER --against FLOAT_MODEL --card` adds it.\n"
    (folder / CARD).write_bytes(_sealed("\n".join(lines) + "\n" + _LOSS + unmeasured))


def with_loss(folder: Path, method: Mapping[str, object], figures: Mapping[str, str]) -> bytes:
    """The folder's card, with this measurement in place of any other."""
    lines = [f"- {_code(name)}: {_code(value)}" for name, value in {**method, **figures}.items()]
    opening = own_card(folder).partition(_LOSS)[0]
    return _sealed(f"{opening}{_LOSS}" + "\n".join(lines) + "\n")


def recorded_loss(folder: Path) -> dict[str, str]:
    """The lines that `with_loss` wrote, even if the rest of the card has been edited since."""
    try:
        card = (folder / CARD).read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        return {}
    section = card.partition(_LOSS)[2].partition("\n\n")[0]
    return dict(re.findall(r"(?m)^- `([^`\n]+)`: `([^`\n]+)`$", section))


def keep_loss(earlier: Path, folder: Path) -> None:
    """A loss that was measured on an earlier copy of the same checkpoint still holds."""
    card = _unedited(earlier / CARD)
    if card is not None and _results_depend_on(earlier) == _results_depend_on(folder):
        opening = own_card(folder).partition(_LOSS)[0]
        (folder / CARD).write_bytes(_sealed(opening + _LOSS + card.partition(_LOSS)[2]))


def _results_depend_on(folder: Path) -> object:
    if adapter_files(folder):
        return folder  # no checksum covers an adapter
    manifest = stored_manifest(folder) or {}
    ignored = ("transformers_version", "quantization_config", "auto_map")
    settings = {k: v for k, v in settings_in(folder / CONFIG).items() if k not in ignored}
    return settings, [manifest.get(key) for key in ("sites", "caches", "checksums")]


def add_tags(folder: Path, tags: Iterable[str]) -> None:
    """To the card that was just written."""
    lines = "".join(f"- {json.dumps(tag)}\n" for tag in tags if tag not in ("coquant", "quantized"))
    (folder / CARD).write_bytes(_sealed(own_card(folder).replace("\n---\n", f"\n{lines}---\n", 1)))


def own_card(folder: Path) -> str:
    if (text := _unedited(folder / CARD)) is None:
        raise ValueError(
            f"{folder / CARD} is missing or was edited, so --card cannot write to it. Leave the "
            "flag out and copy the figures, or remove the file and get a new card from "
            "coquant.load(folder).save_pretrained(folder)."
        )
    return text


def is_own_card(folder: Path) -> bool:
    return _unedited(folder / CARD) is not None


def record_loss(folder: Path, method: Mapping[str, object], figures: Mapping[str, str]) -> None:
    """A card that cannot be written must not cost the user the figures."""
    try:
        write_whole(folder / CARD, with_loss(folder, method, figures))
    except (OSError, ValueError) as error:
        warnings.warn(f"The loss is not in the model card: {error}", stacklevel=2)


def keep_users_files(staged: Path, target: Path) -> None:
    """Withdraws from `staged` what would replace a licence, or any README but an unedited card."""
    theirs = set(filter(LICENCE.fullmatch, names_in(target)))
    if os.path.lexists(target / CARD) and not is_own_card(target):
        theirs.add(CARD)
    clear(staged, keeping=lambda name: name not in theirs)


def _unedited(path: Path) -> str | None:
    try:
        whole = path.read_text(encoding="utf-8")  # with any line ends, which git may change
    except (OSError, UnicodeError):
        return None
    text = whole.rpartition(_SEAL)[0]
    return text if _sealed(text) == whole.encode() else None


def _sealed(text: str) -> bytes:
    return f"{text}{_SEAL}{zlib.crc32(text.encode()):08x} -->\n".encode()


def _code(value: object) -> str:
    """A code span on one line, inside which Markdown and HTML mean nothing."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))
    longest = max(map(len, re.findall("`+", text)), default=0)
    fence, space = "`" * (longest + 1), " " if longest or not text else ""
    return f"{fence}{space}{text}{space}{fence}"
