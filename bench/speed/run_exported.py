"""Runs an exported file as its user would; only an AOTInductor package needs coquant.

    python -P bench/speed/run_exported.py TARGET FILE TENSORS

TENSORS holds a list of input ids, and the empty cache buffers if the file is a decoding step.
It is overwritten with the logits of each call.
"""

import runpy
import sys
from pathlib import Path

import torch
from torch.utils._pytree import tree_leaves

SCRIPT = Path(__file__).parents[2] / "coquant/exports/generate.py"


def main(target: str, path: str, exchange: str) -> None:
    if target == "aoti":
        import coquant  # noqa: F401 - registers the operators
    program, arrays = runpy.run_path(str(SCRIPT))["open_program"](target, path)
    (calls, buffers), outputs = torch.load(exchange), []
    for ids in calls:
        position = torch.tensor([sum(output.shape[1] for output in outputs)])
        inputs = (ids, position, *buffers) if buffers else (ids,)
        results = program(*(arrays.asarray(tensor.contiguous()) for tensor in inputs))
        logits, *buffers = (torch.as_tensor(result).clone() for result in tree_leaves(results))
        outputs.append(logits)
    assert ("coquant" in sys.modules) == (target == "aoti")
    torch.save(outputs, exchange)


if __name__ == "__main__":
    main(*sys.argv[1:])
