"""Lets a model write its own calibration text, of several kinds."""

import random
from itertools import accumulate, cycle, islice

import torch
from jinja2 import TemplateError
from torch import Tensor
from tqdm.auto import tqdm
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers.cache_utils import DynamicLayer

from coquant.cache.keyword import CACHE
from coquant.data.cues import KINDS
from coquant.models.int8_linears import int8_linears
from coquant.models.offload import execution_device
from coquant.models.upcasting import upcasting
from coquant.structure.watching import evaluating

Prompt = list[int]

BATCH = 32  # enough to keep the products busy; the cache grows with it
PASSAGE = 256  # tokens from one cue; longer texts drift back to English prose
HELD_OUT = 2  # cues of each kind that calibration never uses
HELD_OUT_TOKENS = 128


def sample_windows(
    model: PreTrainedModel,
    count: int,
    length: int,
    seed: int,
    tokenizer: PreTrainedTokenizerBase | None = None,
) -> list[Tensor]:
    """Windows of every kind of text, in the order of `KINDS`. A long window joins several
    passages. With no tokenizer there are no cues, and passages grow from random tokens."""
    per_window = -(-length // PASSAGE)
    prompter = _Prompter(model, tokenizer, seed)
    prompts = prompter.varied(count * per_window)
    # Only a window's first passage keeps the start token, whose activations are massive.
    skipped = len(prompter.start) if per_window > 1 else 0
    with int8_linears(model):
        passages = continue_prompts(model, prompts, -(-length // per_window) + skipped, seed)
    return [
        torch.cat([first, *(passage[skipped:] for passage in rest)])[:length]
        for first, *rest in passages.split(per_window)
    ]


def sample_held_out(
    model: PreTrainedModel, length: int, seed: int, tokenizer: PreTrainedTokenizerBase
) -> dict[str, list[Tensor]]:
    """A few short passages by kind."""
    prompts = [
        prompt for kind in held_out_prompts(model, tokenizer, seed).values() for prompt in kind
    ]
    with int8_linears(model):
        passages = continue_prompts(model, prompts, min(length, HELD_OUT_TOKENS), seed + 1)
    return dict(zip(KINDS, map(list, passages.split(HELD_OUT)), strict=True))


def held_out_prompts(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, seed: int
) -> dict[str, list[Prompt]]:
    """By kind, from the cues that `sample_windows` leaves out for this seed."""
    prompter = _Prompter(model, tokenizer, seed)
    return {kind: [prompter.encode(kind, cue) for cue in prompter.held_out[kind]] for kind in KINDS}


class _Prompter:
    """Turns cues into the tokens that this model would be given for them."""

    def __init__(
        self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None, seed: int
    ) -> None:
        self.tokenizer = tokenizer
        self.vocabulary = len(model.get_input_embeddings().weight)
        self.random = random.Random(seed)
        self.start = [token for token in _start(model, tokenizer) if token < self.vocabulary]
        self.held_out: dict[str, list[str]] = {}
        self.cues: dict[str, list[str]] = {}
        for kind, (cues, _) in KINDS.items():
            # Each list opens with its commonest cases, so the held-out cues come from its end.
            self.held_out[kind] = self.random.sample(cues[len(cues) // 2 :], HELD_OUT)
            self.cues[kind] = [cue for cue in cues if cue not in self.held_out[kind]]

    def varied(self, count: int) -> list[Prompt]:
        if self.tokenizer is None:
            return [self._random_word() for _ in range(count)]
        prompts: list[Prompt] = []
        ends = accumulate(share for _, share in KINDS.values())
        for kind, end in zip(KINDS, ends, strict=True):
            cues = islice(cycle(self.cues[kind]), round(end * count) - len(prompts))
            for number, cue in enumerate(cues):
                # A random word reaches the subjects and languages that no cue does.
                is_random = kind == "prose" and number % 2
                prompts.append(self._random_word() if is_random else self.encode(kind, cue))
        return prompts

    def encode(self, kind: str, cue: str) -> Prompt:
        assert self.tokenizer is not None
        text = _as_question(cue, self.tokenizer) if kind == "chat" else cue
        ids = self.tokenizer(text, add_special_tokens=False)["input_ids"]
        opening = [] if ids[: len(self.start)] == self.start else self.start
        # A script that the tokenizer lacks would be a run of unknown tokens.
        known = [i for i in ids if i < self.vocabulary and i != self.tokenizer.unk_token_id]
        return opening + known if known else self._random_word()

    def _random_word(self) -> Prompt:
        return [*self.start, self.random.randrange(self.vocabulary)]


def _start(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None) -> Prompt:
    """The token that opens every text of this model, if there is one."""
    if tokenizer is None:
        token = getattr(model.config.get_text_config(decoder=True), "bos_token_id", None)
        return [token] if isinstance(token, int) and token >= 0 else []
    first = tokenizer("a")["input_ids"][:1]
    return first if first == [tokenizer.bos_token_id] else []


def _as_question(cue: str, tokenizer: PreTrainedTokenizerBase) -> str:
    """A model with no template, or with one that refuses a lone question, gets it as a text."""
    chat = [{"role": "user", "content": cue}]
    try:
        return tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
    except (TemplateError, TypeError, ValueError):
        return f"Question: {cue}\nAnswer:"


@torch.no_grad()
def continue_prompts(
    model: PreTrainedModel, prompts: list[Prompt], length: int, seed: int
) -> Tensor:
    """`[prompts, length]`, the prompts included; each is cut to half of that length. Samples are
    unfiltered, so that they follow the model's own idea of text."""
    tokens = torch.full((len(prompts), length), -1)
    for row, prompt in zip(tokens, prompts, strict=True):
        given = prompt[: max(1, length // 2)]
        row[: len(given)] = torch.tensor(given)
    generator = torch.Generator().manual_seed(seed)
    batches = tokens.split(BATCH)
    progress = tqdm(total=len(batches) * (length - 1), desc="Sampling text", delay=2)
    with evaluating(model), upcasting(model), progress:
        for batch in batches:
            _fill(model, batch, generator, progress)
    return tokens


def _fill(
    model: PreTrainedModel, tokens: Tensor, generator: torch.Generator, progress: tqdm
) -> None:
    """Replaces each -1. Prompts are fed a token at a time too, so that no row needs padding."""
    vocabulary = len(model.get_input_embeddings().weight)
    device, cache = execution_device(model), None
    for position in range(1, tokens.shape[1]):
        ids = tokens[:, 0 if cache is None else position - 1 : position].contiguous()
        output = model(input_ids=ids.to(device), use_cache=True, **{CACHE: cache})
        cache = getattr(output, CACHE, None)
        _make_room(cache, tokens.shape[1])
        drawn = _next_tokens(output.logits[:, -1, :vocabulary], generator)
        tokens[:, position] = torch.where(tokens[:, position] < 0, drawn, tokens[:, position])
        progress.update()


class _RoomyLayer(DynamicLayer):
    """Grows in place, where transformers' own copies its whole history at every step."""

    keys: Tensor
    values: Tensor

    def __init__(self, layer: DynamicLayer, length: int) -> None:
        self.__dict__.update(vars(layer))
        self.rooms = [
            x.new_empty(*x.shape[:2], length, x.shape[3]) for x in (self.keys, self.values)
        ]
        self._write(0, self.keys, self.values)

    def update(
        self, keys: Tensor, values: Tensor, *_: object, **__: object
    ) -> tuple[Tensor, Tensor]:
        self._write(self.get_seq_length(), keys, values)
        return self.keys, self.values

    def _write(self, start: int, *states: Tensor) -> None:
        stop = start + states[0].shape[2]
        for room, new in zip(self.rooms, states, strict=True):
            room[:, :, start:stop] = new
        self.keys, self.values = (room[:, :, :stop] for room in self.rooms)


def _make_room(cache: object, length: int) -> None:
    """For `length` tokens, in each plain layer that holds the first."""
    layers = getattr(cache, "layers", [])
    for index, layer in enumerate(layers):
        if type(layer) is DynamicLayer and layer.get_seq_length() == 1 and layer.keys.dim() == 4:
            layers[index] = _RoomyLayer(layer, length)


def _next_tokens(logits: Tensor, generator: torch.Generator) -> Tensor:
    probabilities = logits.float().cpu().softmax(-1)
    if not probabilities.sum().isfinite():
        raise ValueError(
            "The model's logits are NaN or infinite, so it cannot sample its own text."
        )
    return draw(probabilities, generator)


def draw(probabilities: Tensor, generator: torch.Generator) -> Tensor:
    """One index a row; `torch.multinomial` would draw a number for every entry."""
    running = probabilities.cumsum(1)
    level = torch.rand(len(running), 1, generator=generator).to(running) * running[:, -1:]
    return torch.searchsorted(running, level)[:, 0].clamp(max=running.shape[1] - 1)
