"""What a process holds and exchanges under tensor parallelism, measured with two processes at the
1B shape, and scaled on paper to larger models.

    .venv-vllm/bin/python -m bench.serving.splitting WORK_FOLDER
"""

import argparse
import os
from collections import Counter
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from torch import Tensor, nn
from vllm import LLM, SamplingParams
from vllm.distributed import get_tp_group

from bench.lib.common import conditions, publish, table
from bench.serving.models import packed_folder
from coquant.formats.cache_layout import row_bytes

PROCESSES = 2
# Assumed, not measured: a device's memory in bytes a second, and a collective's delay in seconds
# with the link's bytes a second.
BANDWIDTH = 2e12
LINKS = {"fast link": (10e-6, 200e9), "slow link": (30e-6, 20e9)}
BATCH = 16


class Shape(NamedTuple):
    blocks: int
    hidden: int
    inner: int
    head_width: int
    key_heads: int = 8
    vocabulary: int = 128256

    @property
    def block_weights(self) -> int:
        widths = 2 * self.hidden + 2 * self.key_heads * self.head_width + 3 * self.inner
        return self.blocks * self.hidden * widths

    @property
    def gathered(self) -> int:
        """The values of one token that a block's two all-gathers assemble."""
        return self.hidden + self.inner


MEASURED = Shape(16, 2048, 8192, 64)
LARGER = {"8B": Shape(32, 4096, 14336, 128), "70B": Shape(80, 8192, 28672, 128)}


def held(model: nn.Module) -> Counter[str]:
    """Bytes, by whether they are split over the processes."""
    sizes: Counter[str] = Counter()
    for name, tensor in (*model.named_parameters(), *model.named_buffers()):
        if name.endswith(("_codes", ".scales")):
            sizes["blocks" if ".layers." in name else "vocabulary"] += tensor.nbytes
        elif "rotary" not in name:
            sizes["repeated"] += tensor.nbytes
    return sizes


def record_collectives(model: nn.Module) -> None:
    """Counts calls by their kind, and by the width that this process gives them."""
    group, model.collectives = get_tp_group(), Counter()

    def record(kind: str) -> None:
        run = getattr(group, kind)

        def counted(x: Tensor, *args: int) -> Tensor:
            model.collectives[kind, x.shape[-1]] += 1
            return run(x, *args)

        setattr(group, kind, counted)

    record("all_gather")
    record("all_reduce")


def estimate(name: str, shape: Shape, processes: int, sizes: Counter[str]) -> dict[str, object]:
    """Both larger models have a head beside their embedding, counted at the measured width."""
    wider = shape.hidden / MEASURED.hidden
    split = sizes["blocks"] * shape.block_weights / MEASURED.block_weights
    split = (split + 2 * sizes["vocabulary"] * wider) * PROCESSES / processes
    repeated = sizes["repeated"] * wider**2 * shape.blocks / MEASURED.blocks
    row = row_bytes(shape.head_width, shape.head_width // 8, 4)
    cache = shape.blocks * 2 * row * shape.key_heads / processes
    result = {
        "model": name,
        "devices": processes,
        "GB a device": f"{(split + repeated) / 1e9:.1f}",
        "of it repeated": f"{repeated / 1e9:.1f}",
        "cache KB a token": f"{cache / 1e3:.1f}",
        "reading ms": f"{(split + repeated) / BANDWIDTH * 1e3:.1f}",
    }
    received = BATCH * 2 * shape.gathered * (1 - 1 / processes)  # bytes of bfloat16
    for link, (delay, rate) in LINKS.items():
        seconds = shape.blocks * (2 * delay + received / rate) if processes > 1 else 0
        result[f"gathering ms, {link}"] = f"{seconds * 1e3:.1f}"
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    folder = packed_folder(parser.parse_args().work)
    os.environ |= {"VLLM_ENABLE_V1_MULTIPROCESSING": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
    small = {"max_model_len": 128, "kv_cache_memory_bytes": 2**26, "enforce_eager": True}
    llm = LLM(str(folder), tensor_parallel_size=PROCESSES, **small)
    sizes = llm.apply_model(held)[0]
    llm.apply_model(record_collectives)
    llm.generate({"prompt_token_ids": [5]}, SamplingParams(max_tokens=1))
    calls = llm.apply_model(attrgetter("collectives"))[0]
    publish(
        "serving-splitting",
        "# Tensor parallelism",
        f"{conditions()} Measured in the first of {PROCESSES} processes, at Llama-3.2-1B's shape.",
        table([{"held": kind, "MB": f"{size / 1e6:.1f}"} for kind, size in sizes.items()]),
        table(
            [
                {"collective": kind, "values a token, from this process": width, "calls a step": n}
                for (kind, width), n in sorted(calls.items())
            ]
        ),
        f"**Estimates**, for a step of {BATCH} tokens. Split bytes follow the number of weights, "
        "and repeated ones the square of the width. Assumed: memory read at 2 TB/s; a fast link "
        "of 10 µs a collective and 200 GB/s, and a slow one of 30 µs and 20 GB/s.",
        table([estimate(*model, n, sizes) for model in LARGER.items() for n in (1, 2, 4, 8)]),
    )


if __name__ == "__main__":
    main()
