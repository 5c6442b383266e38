"""The model card. Its last line is a checksum, so a README that a person has touched is known."""

import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path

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
"""
_SUBCLASS = (
    "This class's code is not in the folder: call its `from_pretrained` in place of `load`.\n"
)


def write_card(folder: Path, weights: int) -> None:
    """Describe the finished checkpoint in `folder`, whose float model had `weights` parameters."""
    shards = Shards.of_folder(folder)
    manifest = shards.manifest_or({})
    recipe = manifest["recipe"]
    brings_code = manifest["own_code"] and any(folder.glob("*.py"))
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


def own_card(folder: Path) -> str:
    if (text := _unedited(folder / CARD)) is None:
        raise ValueError(
            f"{folder / CARD} is missing or was edited, so --card cannot write to it. Leave the "
            "flag out and copy the figures, or remove the file and save the model again."
        )
    return text


def keep_users_readme(staged: Path, target: Path) -> None:
    """Withdraw a new card that would replace anything but an unedited one."""
    if os.path.lexists(target / CARD) and _unedited(target / CARD) is None:
        (staged / CARD).unlink(missing_ok=True)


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
