"""The one Python file of a checkpoint, through which other programs find coquant.

transformers has no plugins. But under `trust_remote_code=True` it imports the file that the config
names, and ours imports coquant. Once coquant is imported, nothing runs the file or asks about it.
Folders keep it for ever, so it uses only what transformers offers.
"""

from pathlib import Path
from typing import Any

_MODULE = "configuration_coquant"
ENTRY = f"{_MODULE}.py"

_IMPORT = '''\
"""This model was quantized with CoQuant. Importing coquant teaches transformers to open it."""

try:
    import coquant  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "coquant":
        raise
    raise ImportError(
        "This model was quantized with CoQuant. Install the coquant package to open it."
    ) from None

'''
_STOCK_CONFIG = """\
from transformers import CONFIG_MAPPING, PreTrainedConfig


class CoQuantConfig(PreTrainedConfig):
    @classmethod
    def from_pretrained(cls, *args, **kwargs):
        return CONFIG_MAPPING["coquant"].from_pretrained(*args, **kwargs)
"""


def with_entry(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Writes the file, and returns the config's settings with a reference to it. A model that has
    a config class of its own gets that from the file."""
    references = settings.get("auto_map", {})
    module, _, name = references.get("AutoConfig", "").rpartition(".")
    if not module or module == _MODULE:
        name, body = "CoQuantConfig", _STOCK_CONFIG
    elif module.isidentifier() and name.isidentifier():
        body = f"from .{module} import {name}  # noqa: F401\n"
    else:
        return settings  # its code is in another repository
    (folder / ENTRY).write_text(_IMPORT + body, encoding="utf-8")
    return settings | {"auto_map": references | {"AutoConfig": f"{_MODULE}.{name}"}}


def without_entry(settings: dict[str, Any]) -> dict[str, Any]:
    """A loaded config may be saved anywhere, so it must not name a file of this folder."""
    references = settings.get("auto_map")
    if not isinstance(references, dict):
        return settings
    others = {
        key: target for key, target in references.items() if target != f"{_MODULE}.CoQuantConfig"
    }
    rest = {key: value for key, value in settings.items() if key != "auto_map"}
    return rest | {"auto_map": others} if others else rest
