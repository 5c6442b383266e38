"""`coquant serve` beside llama-server, under the load generator llama-benchy.

    python -m bench.serving.llama_server PACKED FILE.gguf --llama PREFIX --text BOOK.txt

FILE.gguf is the same model at about the same size, from llama.cpp's converter and llama-quantize.
PREFIX holds bin/llama-server. The prompts are passages of BOOK.txt.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import torch

from bench.lib.common import RESULTS, checkpoint_bytes, conditions, publish, table
from bench.serving.load import serving

PROMPT = 32  # tokens, and the chat template's own
SYSTEM_PROMPT = 1500
BOOK_CHARACTERS = 200_000  # the generator tokenizes them at each of its starts
OURS = "coquant serve"
# Each load goes to the one that was fastest at it in a trial.
LLAMA_SETTINGS = ["-fa on", "-fa off", "-fa on -ctk q8_0 -ctv q8_0"]


@dataclass(frozen=True)
class Load:
    clients: int
    new_tokens: int
    system_prompt: int = 0


LOADS = {"One client": Load(1, 64), "Eight clients": Load(8, 48)}
TWO_TURNS = Load(1, 2, SYSTEM_PROMPT)


@dataclass(frozen=True)
class Turn:
    """New tokens a second of all clients together, and each request's wait for its first."""

    overall: float  # from the first request to the last token
    after_first_token: float
    waits: list[float]


@dataclass(frozen=True)
class Generator:
    tokenizer: Path
    book_url: str
    work: Path

    def run(self, url: str, load: Load) -> Turn:
        """Each run draws other passages, so only a system prompt is ever found in a cache."""
        log = self.work / "events.jsonl"
        log.unlink(missing_ok=True)
        flags = {
            "--base-url": f"{url}/v1",
            "--model": "model",
            "--tokenizer": self.tokenizer,
            "--book-url": self.book_url,
            "--pp": PROMPT,
            "--tg": load.new_tokens,
            "--depth": load.system_prompt,
            "--concurrency": load.clients,
            "--runs": 1,
            "--latency-mode": "none",
            "--extra-body": "temperature=0,return_token_ids=null",
            "--emit-progress": log,
        }
        switches = ["--exact-tg", "--no-warmup", "--no-adapt-prompt", "--skip-coherence"]
        switches += ["--enable-prefix-caching", "--exit-on-first-fail"]
        arguments = [*switches, *(f"{flag}={value}" for flag, value in flags.items())]
        # It keeps a copy of the book in the home folder.
        environment = os.environ | {"HOME": str(self.work), "no_proxy": "*", "HF_HUB_OFFLINE": "1"}
        command = [sys.executable, "-m", "llama_benchy", *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"llama-benchy failed:\n{done.stdout}{done.stderr}")
        return _turn([json.loads(line) for line in log.read_text().splitlines()], load)


def _turn(events: list[dict], load: Load) -> Turn:
    starts, firsts, ends = (
        [event for event in events if event["type"] == f"request_{kind}"]
        for kind in ("start", "first_token", "end")
    )
    if len(firsts) != len(starts) or {end["total_tokens"] for end in ends} != {load.new_tokens}:
        raise RuntimeError(f"The server did other work than it was asked for: {ends}")
    tokens = load.new_tokens * len(ends)
    return Turn(
        overall=tokens / (ends[-1]["ts"] - starts[0]["ts"]),
        after_first_token=(tokens - len(ends)) / (ends[-1]["ts"] - firsts[0]["ts"]),
        waits=[event["ttft_s"] for event in firsts],
    )


@contextmanager
def hosted(text: str) -> Iterator[str]:
    """The generator takes its book only from an address."""

    class Book(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.send_header("Content-Type", "text/plain; charset=utf-8")
            self.end_headers()
            self.wfile.write(text.encode())

    with HTTPServer(("127.0.0.1", 0), Book) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def commands(options: argparse.Namespace) -> dict[str, list[object]]:
    clients = max(load.clients for load in LOADS.values())
    llama = [options.llama / "bin/llama-server", "-m", options.gguf, "-t", torch.get_num_threads()]
    llama += ["-np", clients, "-c", clients * (SYSTEM_PROMPT + 256)]
    ours = [
        sys.executable,
        "-m",
        "coquant",
        "serve",
        options.packed,
        "--served-model-name",
        "model",
    ]
    return {OURS: ours} | {settings: [*llama, *settings.split()] for settings in LLAMA_SETTINGS}


def take_turns(
    generator: Generator, urls: tuple[str, str], load: Load, rounds: int
) -> tuple[list[Turn], list[Turn]]:
    """Whoever went second in one round goes first in the next."""
    turns: tuple[list[Turn], list[Turn]] = [], []
    for number in range(rounds):
        for side in (number % 2, 1 - number % 2):
            turns[side].append(generator.run(urls[side], load))
    return turns


def compared(ours: list[float], theirs: list[float]) -> dict[str, str]:
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    low, median, high = statistics.quantiles(ratios, method="inclusive")
    return {
        OURS: f"{statistics.median(ours):.1f}",
        "llama-server": f"{statistics.median(theirs):.1f}",
        "ratio (quartiles)": f"{median:.2f} ({low:.2f} to {high:.2f})",
    }


def measure(
    generator: Generator, urls: dict[str, str], options: argparse.Namespace
) -> tuple[str, str]:
    """The table of rates, and that of the waits for a first token."""
    for url in urls.values():
        generator.run(url, Load(1, 4))  # reads the weights in
    rates = []
    for name, load in LOADS.items():
        generator.run(urls[OURS], load)  # so that it too has had a trial
        trials = {each: generator.run(urls[each], load).overall for each in LLAMA_SETTINGS}
        print(f"{name}, trials: {trials}", file=sys.stderr)
        best = max(trials, key=trials.__getitem__)
        sides = take_turns(generator, (urls[OURS], urls[best]), load, options.rounds)
        for meaning in ("overall", "after_first_token"):
            ours, theirs = ([getattr(turn, meaning) for turn in side] for side in sides)
            label = f"{name}, {meaning.replace('_', ' ')}"
            rates.append(
                {"New tokens a second": label, **compared(ours, theirs), "its flags": best}
            )
        print(table(rates), file=sys.stderr)
    waits = []
    sides = take_turns(generator, (urls[OURS], urls[best]), TWO_TURNS, options.long_rounds)
    for name, side in zip((OURS, f"llama-server {best}"), sides, strict=True):
        first, second = (statistics.median(turn.waits[i] for turn in side) for i in (0, 1))
        seconds = {"first turn": f"{first:.2f}", "second turn": f"{second:.2f}"}
        waits.append(
            {"Seconds to the first token": name, **seconds, "share": f"{second / first:.3f}"}
        )
    return table(rates), table(waits)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packed", type=Path)
    parser.add_argument("gguf", type=Path)
    parser.add_argument("--llama", type=Path, required=True, metavar="PREFIX")
    parser.add_argument("--text", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--long-rounds", type=int, default=1, help="with the long system prompt")
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    if options.rounds < 2 or options.long_rounds < 1:
        parser.error("quartiles need two rounds, and the long system prompt needs one")
    with ExitStack() as stack:
        work = Path(tempfile.mkdtemp(prefix="servers-"))  # kept, for the servers' logs
        text = options.text.read_text(encoding="utf-8")[:BOOK_CHARACTERS]
        generator = Generator(options.packed, stack.enter_context(hosted(text)), work)
        urls = {
            name: stack.enter_context(serving(command, work / f"{name}.log"))[0]
            for name, command in commands(options).items()
        }
        tables = measure(generator, urls, options)
    lengths = " and ".join(str(load.new_tokens) for load in LOADS.values())
    megabytes = checkpoint_bytes(options.packed) / 1e6
    method = (
        f"{conditions('llama-benchy')} The weights take {megabytes:,.1f} MB, "
        f"and {options.gguf.name} {options.gguf.stat().st_size / 1e6:,.1f} MB. A message has "
        f"{PROMPT} tokens, and greedy replies have {lengths} under the two loads. The servers take "
        f"turns for {options.rounds} rounds, and llama-server has the fastest of "
        f"{len(LLAMA_SETTINGS)} settings for each load. The second table is for two messages after "
        f"one system prompt of {SYSTEM_PROMPT:,} tokens (rounds: {options.long_rounds})."
    )
    name = options.packed.name
    publish(f"serving-{name}", f"# Two servers: {name}", method, *tables, folder=options.results)


if __name__ == "__main__":
    main()
