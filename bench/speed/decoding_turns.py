"""One contender of bench/speed/decoding.py. For each task that it reads, it prints a speed.

For a checkpoint it uses only what every release offers, so any release's Python can run it.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
from transformers import AutoTokenizer

Task = dict[str, Any]


def checkpoint(folder: str, draft: str | None = None) -> Callable[[Task], float]:
    model, tokenizer = coquant.load(folder), AutoTokenizer.from_pretrained(folder)
    assistant = draft and coquant.load(draft)

    def speed(task: Task) -> float:
        chat = [{"role": "user", "content": task["prompt"]}]
        given = tokenizer.apply_chat_template(
            chat, add_generation_prompt=True, return_tensors="pt", return_dict=True
        )
        options = {"do_sample": False, "eos_token_id": None} | task["options"]

        def seconds(tokens: int, **more: Any) -> float:
            torch.manual_seed(0)
            started = time.perf_counter()
            model.generate(**given, max_new_tokens=tokens, **options, **more)
            return time.perf_counter() - started

        drafts = {"assistant_model": assistant} if task["with_draft"] else {}
        return task["tokens"] / (seconds(task["tokens"] + 1, **drafts) - seconds(1))

    return speed


def llama_cpp(library: str, gguf: str, repack: bool) -> Callable[[Task], float]:
    """It is given its tokens, and so spends no time on picking them."""
    from ctypes import CDLL

    from bench.lib.peers.llama_cpp import LlamaCpp

    model = LlamaCpp(CDLL(library), Path(gguf), repack)

    def speed(task: Task) -> float:
        _start, first, *_, last = model.run(1, 0, 48, task["tokens"] + 1, 0)
        return task["tokens"] / (last - first)

    return speed


if __name__ == "__main__":
    kind, *arguments = json.loads(sys.argv[1])
    measure = {"checkpoint": checkpoint, "llama.cpp": llama_cpp}[kind](*arguments)
    for line in sys.stdin:
        print("speed", measure(json.loads(line)), flush=True)
