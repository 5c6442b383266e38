"""Holds an exported folder open in a process of its own, for `bench.speed.exported`.

    python -P bench/speed/decode_exported.py FOLDER THREADS PROMPT STEPS

For each line of input it decodes STEPS tokens after a prompt of PROMPT, and prints the seconds
that took and how far its peak memory has grown since its imports.
"""

import importlib
import json
import re
import runpy
import sys
import time
from pathlib import Path

LIBRARIES = {"onnx": "onnxruntime", "executorch": "executorch.runtime", "aoti": "coquant"}


def resident_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def main(folder: Path, threads: int, prompt: int, steps: int) -> None:
    importlib.import_module(LIBRARIES[json.loads((folder / "export.json").read_text())["target"]])
    before = resident_bytes("VmRSS")
    model = runpy.run_path(str(folder / "generate.py"))["Model"](folder, threads)
    start = model(list(range(100, 100 + prompt)), 0, model.empty_cache())[1]
    for _ in sys.stdin:
        token, cache, started = 100, start, time.perf_counter()
        for position in range(prompt, prompt + steps):
            logits, cache = model([token], position, cache)
            token = int(logits[0, -1].argmax())
        print(time.perf_counter() - started, resident_bytes("VmHWM") - before, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
