"""An exported step with all that it takes to generate text."""

import copy
import json
import shutil
from pathlib import Path

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.checkpoint.contents import settings_in
from coquant.checkpoint.paths import resolved
from coquant.checkpoint.publishing import publish, staging
from coquant.exports.buffers import empty_buffers
from coquant.exports.exporting import CACHE_LENGTH, cache_length, in_float32
from coquant.exports.targets import TARGETS, write_program
from coquant.models.offload import execution_device

SCRIPT = Path(__file__).with_name("generate.py")


@torch.no_grad()
def write_folder(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    folder: Path,
    target: str,
    *,
    keep_operators: bool = False,
    max_length: int | None = None,
) -> int:
    """Returns the bytes written. An earlier export goes from `folder`, and other files stay."""
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError("This tokenizer has no form as tokenizer.json; export without --folder.")
    chosen = TARGETS[target]
    model = in_float32(model) if chosen.is_float32 else model
    length = max_length or cache_length(model, chosen.planned_length or CACHE_LENGTH)
    ids = torch.zeros(1, 1, dtype=torch.long, device=execution_device(model))
    buffers = empty_buffers(model, ids, length)
    ends = model.generation_config.eos_token_id
    about = {
        "target": target,
        "file": f"model{chosen.ending}",
        "needs_coquant": keep_operators or target == "aoti",
        "max_length": length,
        "end_tokens": [ends] if isinstance(ends, int) else ends or [],
        "buffers": [(each.shape, str(each.dtype).removeprefix("torch.")) for each in buffers],
    }
    folder = resolved(folder)
    with staging(folder) as staged:
        path = staged / f"model{chosen.ending}"
        write_program(
            model, path, target, cache=True, keep_operators=keep_operators, max_length=length
        )
        plain = copy.deepcopy(tokenizer.backend_tokenizer)
        plain.no_padding()
        plain.no_truncation()
        plain.save(str(staged / "tokenizer.json"))
        shutil.copyfile(SCRIPT, staged / SCRIPT.name)
        (staged / "export.json").write_text(json.dumps(about), encoding="utf-8")
        size = sum(file.stat().st_size for file in staged.iterdir())
        publish(staged, folder, _earlier_export(folder))
    return size


def _earlier_export(folder: Path) -> set[str]:
    """Its program, which may be for another target, and the weights that ONNX keeps apart."""
    program = settings_in(folder / "export.json").get("file")
    ours = program in [f"model{target.ending}" for target in TARGETS.values()]
    return {f"{program}", f"{program}.data"} if ours else set()
