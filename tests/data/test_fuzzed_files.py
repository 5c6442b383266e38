"""A damaged data file is read, or gets an error of ours, quickly and in bounded memory."""

import copy
import gzip
import json
import random
import traceback

import datasets
import pytest
from data.reading import sequences
from data.test_data import CONTENTS, ROWS

from fuzzing import bounded, damage_json, damaged_bytes
from helpers import ROOT

CHAT = [
    {"role": "user", "content": [{"type": "text", "text": "When?"}]},
    {"role": "assistant", "tool_calls": [{"function": {"name": "tide"}}]},
]
VALUES = [
    [{"messages": CHAT, "tools": [{}]}, {"conversations": [{"from": "gpt", "value": "Noon."}]}],
    [{"input_ids": [3, 4, 5], "attention_mask": [1, 1, 0]}, {"input_ids": [[6], [7, 8]]}],
    {"text": ROWS, "id": [1, 2, 3]},
    {"data": [{"story": row} for row in ROWS]},
]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    files = {name: text.encode() for name, text in CONTENTS.items()}
    files |= {f"{name}.gz": gzip.compress(files[name], mtime=0) for name in ("a.csv", "a.jsonl")}
    files["wide.csv"] = CONTENTS["titled.csv"].encode("utf-16")
    table, folder = datasets.Dataset.from_dict(VALUES[2]), tmp_path_factory.mktemp("samples")
    table.to_parquet(folder / "a.parquet")
    table.save_to_disk(folder)
    return files | {path.name: path.read_bytes() for path in sorted(folder.glob("*.*[tw]"))}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "seeds", [range(1500), pytest.param(range(1500, 20_000), marks=pytest.mark.slow)]
)
def test_damaged_files(llama, tokenizer, samples, tmp_path, seeds):
    refused = 0
    for seed in seeds:
        generator = random.Random(seed)
        name = generator.choice(list(samples))
        content = damaged_bytes(samples[name], generator)
        if seed % 3 == 0:
            damage_json(value := copy.deepcopy(generator.choice(VALUES)), generator)
            name, content = "a.json", json.dumps(value).encode()
        (tmp_path / name).write_bytes(content)
        try:
            with bounded():
                assert sequences(llama, tmp_path / name, tokenizer)
        except ValueError as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = place.filename.startswith(str(ROOT / "coquant")) and "raise" in place.line
            assert is_ours, f"seed {seed}"
            refused += 1
    assert 0.1 < refused / len(seeds) < 0.9
