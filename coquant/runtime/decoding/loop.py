"""One call of `generate`, from the prompt's logits to the last token."""

import sys
import time
from typing import Any

import torch
from torch import Tensor
from transformers import (
    EosTokenCriteria,
    MaxLengthCriteria,
    PrefixConstrainedLogitsProcessor,
    PreTrainedModel,
)
from transformers.generation import GenerateDecoderOnlyOutput

from coquant._compat.generation import Request, is_users_cache
from coquant.cache.keyword import CACHE
from coquant.runtime.decoding.decoder import Decoder
from coquant.runtime.decoding.drafter import Drafter
from coquant.runtime.decoding.sampler import Sampler
from coquant.runtime.replay.native import Ending
from coquant.runtime.user_code import is_user_code


class Generation:
    def __init__(self, model: PreTrainedModel, request: Request, drafter: Drafter | None) -> None:
        self.model = model
        self.request = request
        self.drafter = drafter
        self.streamer = request.options.get("streamer")
        self.ids = request.input_ids
        self.finished = torch.zeros(len(self.ids), dtype=torch.bool)

        config, criteria = request.config, request.criteria
        self.scores: tuple[Tensor, ...] | None = None
        self.logits: tuple[Tensor, ...] | None = None
        if config.return_dict_in_generate:
            self.scores = () if config.output_scores else None
            self.logits = () if config.output_logits else None
        self.sampler = Sampler(request.processors, config.do_sample, self.scores is not None)
        keeps_any = self.scores is not None or self.logits is not None
        self.reads_logits = keeps_any or bool(self.sampler.in_python)

        lengths = [each for each in criteria if type(each) is MaxLengthCriteria]
        ends = [each for each in criteria if type(each) is EosTokenCriteria]
        self.max_length = min((each.max_length for each in lengths), default=sys.maxsize)
        self.end_tokens = [token for each in ends for token in each.eos_token_id.flatten().tolist()]
        pads = any(hasattr(each, "eos_token_id") for each in criteria)
        self.pad_token = request.pad_token if pads else None
        self.reads_tokens = self.streamer is not None or len(lengths + ends) < len(criteria)
        self.runs_user_code = any(
            is_user_code(each) or isinstance(each, PrefixConstrainedLogitsProcessor)
            for each in (*request.processors, *criteria, self.streamer)
        )

    def run(self) -> object:
        arguments = self.request.model_arguments
        prompt = self.request.prefill(self.model)
        arguments[CACHE] = cache = prompt.get(CACHE, arguments[CACHE])
        # The user's code may look into the user's cache, which then has to be up to date.
        is_watched = self.runs_user_code and is_users_cache(cache)
        decoder = Decoder(self.model, arguments, is_direct=not is_watched)
        self._append(self._pick(prompt.logits[:, -1]))
        del prompt
        try:
            if self.drafter is not None:
                self._speculate(decoder, self.drafter)
            while self._goes_on(decoder):
                self._append(self._next_tokens(decoder))
        finally:
            decoder.close()
        if self.streamer is not None:
            self.streamer.end()
        if not self.request.config.return_dict_in_generate:
            return self.ids
        kept: dict[str, Any] = {"scores": self.scores, "logits": self.logits, CACHE: decoder.cache}
        return GenerateDecoderOnlyOutput(sequences=self.ids, **kept)

    def _goes_on(self, decoder: Decoder) -> bool:
        if self.runs_user_code:  # which may have changed the model
            decoder.is_checked = False
        return not self.finished.all()

    def _next_tokens(self, decoder: Decoder) -> Tensor:
        """`[batch, count]`: as many as need no Python between them."""
        last, length = self.ids[:, -1:], self.ids.shape[1]
        if not self.reads_logits:
            stop = min([self.max_length, *self.sampler.changes_after(length)])
            most = 1 if self.reads_tokens else stop - length
            padded = self.finished & (self.pad_token is not None)
            ending = Ending(most, padded, self.end_tokens, self.pad_token or 0)
            if (tokens := decoder.decode(last, self.sampler.at(length), ending)) is not None:
                return tokens
        return self._pick(decoder.step(last)[:, -1])

    def _speculate(self, decoder: Decoder, drafter: Drafter) -> None:
        """Each token is picked as it would be without a draft, with the same random numbers. While
        the draft has guessed it, the next token's logits are already there."""
        decoder.allow_rewinding()
        text = self.ids[0].tolist()
        while self._goes_on(decoder):
            length = len(text)
            draft = drafter.propose(text, self.max_length - length)
            size = len(draft) + 1
            started = time.perf_counter()
            logits = decoder.step(torch.tensor([[text[-1], *draft]]), size)[:, -size:]
            seconds = time.perf_counter() - started
            try:
                for position, guess in enumerate([*draft, None]):
                    self._append(self._pick(logits[:, position]))
                    text.append(int(self.ids[0, -1]))
                    if text[-1] != guess or self.finished.all():
                        break
            finally:
                decoder.rewind(size - max(len(text) - length, 1))
            drafter.learn(size, seconds, text[length:])

    def _pick(self, logits: Tensor) -> Tensor:
        """`[batch, vocabulary]` -> `[batch, 1]`."""
        scores = logits
        if self.reads_logits:
            logits = logits.to(torch.float32, copy=True)
            scores = self.sampler.in_python(self.ids, logits)
        if self.scores is not None:
            self.scores += (scores,)
        if self.logits is not None:
            self.logits += (logits,)
        tokens = self.sampler.pick(scores, self.ids.shape[1])
        if self.pad_token is None:
            return tokens
        return tokens.masked_fill_(self.finished[:, None], self.pad_token)

    def _append(self, tokens: Tensor) -> None:
        """Only the last of them may end a sequence, or be wanted by the streamer."""
        self.ids = torch.cat([self.ids, tokens], 1)
        self.finished = self.finished | self.request.criteria(self.ids, self.scores).bool()
        if self.streamer is not None:
            self.streamer.put(self.ids[:, -1].clone())
