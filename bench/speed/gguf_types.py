"""How fast llama.cpp decodes each tensor type, or our GGUF files beside the stock ones.

    python -m bench.speed.gguf_types --llama-cpp PREFIX [--pair STOCK.gguf OURS.gguf ...]

The types' times are the source of `DECODING_TIME` in coquant/gguf/speed.py.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

import gguf
import numpy as np

from bench.lib.common import conditions, publish, table
from bench.lib.peers.llama_cpp import LlamaCpp, build
from bench.speed.decoding import row
from coquant.formats.ggml import TYPES

ROUNDS, TOKENS = 12, 16
# Six of SmolLM2-1.7B's blocks are several times the size of a CPU's cache.
BLOCKS, WIDTH, MLP_WIDTH, HEADS, VOCABULARY = 6, 2048, 8192, 32, 1024


def write_zeros(path: Path, kind: str) -> Path:
    """A Llama whose matrices all have this type. Its speed does not depend on their values."""
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_context_length(2048)
    writer.add_block_count(BLOCKS)
    writer.add_embedding_length(WIDTH)
    writer.add_feed_forward_length(MLP_WIDTH)
    writer.add_head_count(HEADS)
    writer.add_vocab_size(VOCABULARY)
    writer.add_tokenizer_model("no_vocab")
    writer.add_layer_norm_rms_eps(1e-5)
    shapes, norms = {"token_embd": (VOCABULARY, WIDTH)}, ["output_norm"]
    for block in (f"blk.{depth}" for depth in range(BLOCKS)):
        shapes |= {f"{block}.attn_{role}": (WIDTH, WIDTH) for role in ("q", "k", "v", "output")}
        shapes |= {f"{block}.ffn_{role}": (MLP_WIDTH, WIDTH) for role in ("gate", "up")}
        shapes[f"{block}.ffn_down"] = WIDTH, MLP_WIDTH
        norms += f"{block}.attn_norm", f"{block}.ffn_norm"
    for name, (rows, width) in shapes.items():
        data = np.zeros((rows, TYPES[kind].row_bytes(width)), np.uint8)
        writer.add_tensor(f"{name}.weight", data, raw_dtype=gguf.GGMLQuantizationType[kind])
    for name in norms:
        writer.add_tensor(f"{name}.weight", np.ones(WIDTH, np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def speeds(models: list[LlamaCpp]) -> list[list[float]]:
    """Tokens a second, by model and round. The models take turns."""

    def turn(model: LlamaCpp) -> float:
        _start, *steps = model.run(1, 0, 1, TOKENS + 1, 0)
        return 1 / statistics.median(np.diff(steps))

    rounds = [[turn(model) for model in models] for _ in range(ROUNDS)]
    return [list(column) for column in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--llama-cpp", type=Path, required=True, help="with its include and lib")
    parser.add_argument("--pair", type=Path, nargs=2, action="append", metavar="FILE")
    options = parser.parse_args()
    notes = f"{conditions()} {ROUNDS} rounds of {TOKENS} tokens."
    with tempfile.TemporaryDirectory() as folder:
        library = build(options.llama_cpp.resolve(), Path(folder, "peer.so"), fork=False)

        def timed(files: list[Path]) -> list[list[float]]:
            return speeds([LlamaCpp(library, file, repack=False) for file in files])

        if options.pair:
            rows = [
                row(f"ours, over {its.stem}", *timed([ours, its])) for its, ours in options.pair
            ]
            publish("gguf-decoding", "# Decoding: GGUF files in llama.cpp", notes, table(rows))
            return
        files = [write_zeros(Path(folder, f"{kind}.gguf"), kind) for kind in TYPES]
        by_type = dict(zip(TYPES, timed(files), strict=True))
    rows = [row(f"Q4_K, over {kind}", by_type["Q4_K"], its) for kind, its in by_type.items()]
    publish("gguf-types", "# Decoding: llama.cpp's tensor types", notes, table(rows))


if __name__ == "__main__":
    main()
