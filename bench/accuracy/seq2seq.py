"""An encoder-decoder's size, quality and speed, beside torchao's. Whisper needs `espeak-ng`.

python -m bench.accuracy.seq2seq {t5,whisper} {quality,speed} [--calibration SOURCE] [--test SOURCE]
"""

import io
import re
import subprocess
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import coquant  # noqa: F401  # isort: skip
import numpy as np
import torch
import torch.nn.functional as F
from scipy.io import wavfile
from scipy.signal import resample_poly
from torch import Tensor
from transformers import (
    AutoModelForSeq2SeqLM,
    AutoModelForSpeechSeq2Seq,
    AutoProcessor,
    AutoTokenizer,
)

from bench.lib.common import conditions, publish, race, spread, table
from bench.lib.variants import (
    FLOAT,
    INT4,
    OURS,
    PEERS,
    int4_in_floats,
    mean_and_error,
    megabytes,
    paragraphs,
    parser,
    variants,
)

Inputs = dict[str, Tensor]
TIMED_TOKENS = 32


class Instructions:
    name, auto_class = "google/flan-t5-base", AutoModelForSeq2SeqLM
    calibration_size, test_size = 48, 16
    ours = OURS | {"default, head_bits=4": {"head_bits": 4}}
    options: dict[str, Any] = {"max_new_tokens": 32}
    about = "paragraphs of 48 words, each under one of four instructions"
    templates = (
        "Summarize: {}",
        "Translate to German: {}",
        "Write a question about this text: {}",
        "Continue this article: {}",
    )

    def __init__(self) -> None:
        self.tokenizer = AutoTokenizer.from_pretrained(self.name)

    def inputs(self, source: str, count: int) -> Inputs:
        texts = list(map(str.format, cycle(self.templates), paragraphs(source, count, 48)))
        return dict(self.tokenizer(texts, padding=True, return_tensors="pt"))


class Speech:
    name, auto_class = "openai/whisper-small", AutoModelForSpeechSeq2Seq
    calibration_size, test_size = 4, 3
    ours = OURS
    options: dict[str, Any] = {"max_new_tokens": 128, "language": "en"}
    about = "clips of 60 words, which are synthetic speech from espeak-ng, not recordings"
    voices = ("en-us", "en-gb", "en-us+f3")

    def __init__(self) -> None:
        self.processor = AutoProcessor.from_pretrained(self.name)
        self.tokenizer = self.processor.tokenizer

    def inputs(self, source: str, count: int) -> Inputs:
        clips = list(map(self._speak, cycle(self.voices), paragraphs(source, count, 60)))
        return dict(self.processor(clips, sampling_rate=16000, return_tensors="pt"))

    def _speak(self, voice: str, text: str) -> np.ndarray:
        command = ["espeak-ng", "-v", voice, "--stdin", "--stdout"]
        wave = subprocess.run(command, input=text.encode(), capture_output=True, check=True).stdout
        rate, samples = wavfile.read(io.BytesIO(wave))
        return resample_poly(samples / 2**15, 16000, rate)


def word_errors(got: list[str], expected: list[str]) -> int:
    """The fewest insertions, deletions and substitutions."""
    row = list(range(len(got) + 1))
    for word in expected:
        above, row = row, [row[0] + 1]
        for i, own in enumerate(got):
            row.append(min(row[i] + 1, above[i + 1] + 1, above[i] + (own != word)))
    return row[-1]


def answers(task: Any, model: Any, encoded: dict[str, Any]) -> Tensor:
    return model.generate(**encoded, **task.options, return_dict_in_generate=True)["sequences"]


def words(task: Any, ids: Tensor) -> list[list[str]]:
    texts = task.tokenizer.batch_decode(ids, skip_special_tokens=True)
    return [re.findall(r"\w+", text.lower()) for text in texts]


def quality(task: Any, models: dict[str, Any], test: Inputs) -> list[dict[str, str]]:
    """Each model reads the float model's answers. For speech it also writes its own."""
    rows = []
    for name, stored in models.items():
        model = int4_in_floats(stored, models[FLOAT]) if name == INT4 else stored
        encoded = {"encoder_outputs": model.get_encoder()(**test)}
        encoded |= {key: value for key, value in test.items() if key == "attention_mask"}
        if name == FLOAT:  # which comes first
            ids = answers(task, model, encoded)
        got = model(**encoded, decoder_input_ids=ids[:, :-1]).logits.log_softmax(-1)
        if name == FLOAT:
            expected = got
        going = (ids[:, :-1] == task.tokenizer.eos_token_id).cumsum(1) == 0
        divergences = F.kl_div(got, expected, log_target=True, reduction="none").sum(-1) * going
        by_input = (divergences.sum(1) / going.sum(1)).tolist()
        rows.append({"": name, "MB": megabytes(stored), "KL": mean_and_error(by_input)})
        if isinstance(task, Speech):
            own, spoken = ids if name == FLOAT else answers(task, model, encoded), words(task, ids)
            errors, total = sum(map(word_errors, words(task, own), spoken)), sum(map(len, spoken))
            rows[-1]["word error rate"] = f"{errors / total:.1%} ({errors} of {total})"
        print(rows[-1], flush=True)
    return rows


def speed(task: Any, models: dict[str, Any], inputs: Inputs, rounds: int) -> list[dict[str, str]]:
    options = task.options | {"max_new_tokens": TIMED_TOKENS, "min_new_tokens": TIMED_TOKENS}

    def generate(model: Any) -> None:
        own = {k: v.to(model.dtype) if v.is_floating_point() else v for k, v in inputs.items()}
        model.generate(**own, **options)

    times = race({name: partial(generate, model) for name, model in models.items()}, rounds)
    return [{"": n, "MB": megabytes(m), "seconds": spread(times[n], 2)} for n, m in models.items()]


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("model", choices=("t5", "whisper"))
    arguments.add_argument("measure", choices=("quality", "speed"))
    arguments.add_argument("--rounds", type=int, default=3)
    options = arguments.parse_args()
    task = Instructions() if options.model == "t5" else Speech()
    original = task.auto_class.from_pretrained(task.name, dtype=torch.float32)
    data = task.inputs(options.calibration, task.calibration_size)
    models = variants(original, data, options.work, task.ours)
    if options.measure == "quality":
        rows = quality(task, models, task.inputs(options.test, task.test_size))
        method = (
            f"{task.calibration_size} inputs to calibrate and {task.test_size} others to test: "
            f"{task.about}. KL is "
            "in nats a token along the float model's greedy answer, with its standard error over "
            "the inputs."
        )
    else:
        rows = speed(task, models, task.inputs(options.test, 1), options.rounds)
        method = (
            f"One eager `generate`: one input read and {TIMED_TOKENS} tokens written. The median "
            f"and range of {options.rounds} rounds."
        )
    name = f"{options.measure}-{Path(task.name).name}"
    publish(name, f"# {task.name}", f"{method} {PEERS} {conditions('torchao')}", table(rows))


if __name__ == "__main__":
    main()
