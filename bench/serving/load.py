"""vLLM under 16 clients, timed by `vllm bench serve`.

    make vllm
    python -m bench.serving.load WORK_FOLDER [--only NAME ...]

WORK_FOLDER keeps the models, and each server's figures, between runs.
"""

import argparse
import json
import os
import socket
import statistics
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from bench.lib.common import checkpoint_bytes, conditions, publish, spread, table
from bench.lib.provenance import stored
from bench.serving.models import float_folder, packed_folder

CLIENTS, PROMPT, NEW, CONTEXT = 16, 64, 64, 512
OURS = "vLLM, coquant"
VLLM_FLAGS = {
    OURS: [],
    f"{OURS}, vLLM's cache": ["--additional-config", '{"coquant_packed_cache": false}'],
    **{f"vLLM, {dtype}": ["--dtype", dtype] for dtype in ("float32", "bfloat16", "float16")},
}
Run = dict[str, float]


def command(name: str, options: argparse.Namespace) -> tuple[list[object], int]:
    """What starts a server, and the bytes of its weights."""
    folder = (packed_folder if name.startswith(OURS) else float_folder)(options.work)
    size = checkpoint_bytes(folder)
    flags = ["--served-model-name", "model", "--max-model-len", CONTEXT, *VLLM_FLAGS[name]]
    flags += ["--kv-cache-memory-bytes", 2**29, "--max-num-batched-tokens", CLIENTS * PROMPT]
    return [options.vllm, "serve", folder, *flags], size * (2 if "float32" in name else 1)


@contextmanager
def serving(start: list[object], log: Path) -> Iterator[tuple[str, psutil.Process]]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url = f"http://127.0.0.1:{port}"
    threads = {
        "OMP_NUM_THREADS": str(torch.get_num_threads()),
        "VLLM_CPU_OMP_THREADS_BIND": "nobind",  # or vLLM keeps one core from the model
        "VLLM_ENABLE_V1_MULTIPROCESSING": "0",  # and its scheduler polls on another
    }
    with log.open("w") as output:
        arguments = map(str, [*start, "--host", "127.0.0.1", "--port", port])
        server = psutil.Popen([*arguments], stdout=output, stderr=output, env=threads | os.environ)
    try:
        while not _is_healthy(url):
            if server.poll() is not None:
                raise RuntimeError(f"The server did not start; see {log}.")
            time.sleep(1)
        yield url, server
    finally:
        with suppress(psutil.NoSuchProcess):
            server.terminate()
        server.wait()


def _is_healthy(url: str) -> bool:
    with suppress(OSError), urllib.request.urlopen(f"{url}/health"):
        return True
    return False


def warm_up(url: str) -> None:
    body = json.dumps({"prompt": [5, 6, 7, 8], "max_tokens": 3}).encode()
    headers = {"Content-Type": "application/json"}
    urllib.request.urlopen(urllib.request.Request(f"{url}/v1/completions", body, headers)).close()


def measure(url: str, seed: int, options: argparse.Namespace) -> Run:
    """Each round has other prompts, so no cache of prefixes helps."""
    result = options.work / "round.json"
    flags = {
        "--base-url": url,
        "--model": "model",
        "--tokenizer": packed_folder(options.work),
        "--dataset-name": "random",
        "--input-len": PROMPT,
        "--output-len": NEW,
        "--num-prompts": CLIENTS,
        "--max-concurrency": CLIENTS,
        "--temperature": 0,
        "--seed": seed,
        "--result-filename": result,
    }
    arguments = [f"{flag}={value}" for flag, value in flags.items()]
    generator = [options.vllm, "bench", "serve", "--ignore-eos", "--save-result", *arguments]
    subprocess.run(generator, check=True, stdout=sys.stderr)
    run = json.loads(result.read_text())
    if (run["total_input_tokens"], run["total_output_tokens"]) != (CLIENTS * PROMPT, CLIENTS * NEW):
        raise RuntimeError(f"The server did other work than it was asked for; see {result}.")
    return run


def time_server(name: str, options: argparse.Namespace) -> dict[str, object]:
    start, weights = command(name, options)
    with serving(start, options.work / f"{name}.log") as (url, server):
        warm_up(url)
        runs = [measure(url, seed, options) for seed in range(options.rounds)]
        resident = sum(p.memory_full_info().pss for p in (server, *server.children(True)))

    def seconds(key: str) -> str:
        return f"{statistics.median(run[key] for run in runs) / 1000:.2f}"

    return {
        "": name,
        "rounds": len(runs),
        "new tokens a second": spread([run["output_throughput"] for run in runs]),
        "first token, median s": seconds("median_ttft_ms"),
        "first token, p99 s": seconds("p99_ttft_ms"),
        "between tokens, median s": seconds("median_itl_ms"),
        "weights MB": f"{weights / 1e6:,.0f}",
        "all processes MB": f"{resident / 1e6:,.0f}",
    }


def main() -> None:
    names = list(VLLM_FLAGS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--vllm", default=".venv-vllm/bin/vllm")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    options = parser.parse_args()
    options.work = options.work.resolve()
    files = {name: stored(options.work, f"{name}.json") for name in names}
    for name in options.only:
        files[name].write_text(json.dumps(time_server(name, options)))
    method = (
        f"{conditions()} {CLIENTS} clients at once, each with {PROMPT} tokens of prompt and {NEW} "
        "of reply. The rate is over the whole round, prompts included: the median and range of the "
        "rounds. vLLM is compiled, with 512 MB of cache, and runs in its own environment."
    )
    rows = [json.loads(file.read_text()) for file in files.values() if file.exists()]
    publish("serving-load", "# Serving: Llama-3.2-1B's shape", method, table(rows))


if __name__ == "__main__":
    main()
