"""Runs an exported file as its user would; only an AOTInductor package needs coquant.

    python -P bench/run_exported.py TARGET FILE TENSORS

TENSORS holds a list of input ids, and the empty cache buffers if the file is a decoding step.
It is overwritten with the logits of each call.
"""

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch.utils._pytree import tree_leaves


def open_program(target: str, path: str) -> Callable[..., Any]:
    if target == "pt2":
        return torch.export.load(path).module()
    if target == "aoti":
        import coquant  # noqa: F401 - registers the operators

        return torch._inductor.aoti_load_package(path)
    if target == "onnx":
        import onnxruntime

        session = onnxruntime.InferenceSession(path)
        names = [argument.name for argument in session.get_inputs()]
        return lambda *x: session.run(None, {n: t.numpy() for n, t in zip(names, x, strict=True)})
    from executorch.runtime import Runtime

    method = Runtime.get().load_program(path).load_method("forward")
    return lambda *x: method.execute([tensor.contiguous() for tensor in x])


def main(target: str, path: str, exchange: str) -> None:
    program, (calls, buffers), outputs = open_program(target, path), torch.load(exchange), []
    for ids in calls:
        position = torch.tensor([sum(output.shape[1] for output in outputs)])
        results = program(ids, position, *buffers) if buffers else program(ids)
        logits, *buffers = (
            torch.as_tensor(result).detach().clone() for result in tree_leaves(results)
        )
        outputs.append(logits)
    assert ("coquant" in sys.modules) == (target == "aoti")
    torch.save(outputs, exchange)


if __name__ == "__main__":
    main(*sys.argv[1:])
