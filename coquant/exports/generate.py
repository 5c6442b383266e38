"""Continues a prompt, greedily, with the exported model in this folder.

    python generate.py "Once upon a time" --max-new-tokens 64

It needs `tokenizers` and the model's runtime. `export.json` says what the model takes.
"""

import argparse
import importlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any


def open_program(target: str, path: str, threads: int = 0) -> tuple[Callable[..., Any], ModuleType]:
    """The program, and the library of its arrays. `threads` is for onnxruntime."""
    if target == "onnx":
        import numpy
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        session = onnxruntime.InferenceSession(path, options)
        names = [argument.name for argument in session.get_inputs()]
        return lambda *x: session.run(None, dict(zip(names, x, strict=True))), numpy
    import torch

    if target == "executorch":
        from executorch.runtime import Runtime

        method = Runtime.get().load_program(path).load_method("forward")
        return lambda *x: method.execute(x), torch
    if target == "aoti":
        return torch._inductor.aoti_load_package(path), torch
    return torch.no_grad()(torch.export.load(path).module()), torch


class Model:
    def __init__(self, folder: Path, threads: int = 0) -> None:
        self.about = json.loads((folder / "export.json").read_text(encoding="utf-8"))
        if self.about["needs_coquant"]:
            importlib.import_module("coquant")  # registers the operators
        path = str(folder / self.about["file"])
        self.step, self.arrays = open_program(self.about["target"], path, threads)

    def empty_cache(self) -> list[Any]:
        zeros, buffers = self.arrays.zeros, self.about["buffers"]
        return [zeros(shape, dtype=getattr(self.arrays, dtype)) for shape, dtype in buffers]

    def __call__(self, ids: list[int], position: int, cache: list[Any]) -> tuple[Any, list[Any]]:
        """Logits `[1, len(ids), vocabulary]`, and the cache with `ids` in it."""
        logits, *cache = self.step(*map(self.arrays.asarray, ([ids], [position])), *cache)
        return logits, cache

    def generate(self, ids: list[int], count: int) -> Iterator[int]:
        position, cache = 0, self.empty_cache()
        for _ in range(count):
            logits, cache = self(ids, position, cache)
            position, ids = position + len(ids), [int(logits[0, -1].argmax())]
            if ids[0] in self.about["end_tokens"]:
                return
            yield ids[0]


def main() -> None:
    from tokenizers import Tokenizer

    parser = argparse.ArgumentParser(description="Continue a prompt, greedily.")
    parser.add_argument("prompt")
    parser.add_argument("--max-new-tokens", type=int, default=64, metavar="N")
    options, folder = parser.parse_args(), Path(__file__).parent
    tokenizer, model = Tokenizer.from_file(str(folder / "tokenizer.json")), Model(folder)
    ids, room = tokenizer.encode(options.prompt).ids, model.about["max_length"]
    if not ids:
        parser.error("the prompt is empty")
    if len(ids) + options.max_new_tokens > room:
        parser.error(f"the prompt has {len(ids)} tokens, and the export has room for {room} in all")
    print(tokenizer.decode([*ids, *model.generate(ids, options.max_new_tokens)]))


if __name__ == "__main__":
    main()
