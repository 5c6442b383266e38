"""Holds a reply to a JSON schema or to a tool call, with llguidance."""

import json
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from llguidance import LLMatcher, LLTokenizer, TokenizerWrapper
from torch import Tensor

from coquant.serving.formats import CALL_CLOSE, CALL_OPEN, Reasoning
from coquant.serving.vocabulary import Vocabulary

Schema = Mapping[str, Any]
# With free whitespace, a weak model may write nothing else until it runs out of tokens.
_JSON_STYLE = {"whitespace_flexible": False, "item_separator": ", ?", "key_separator": ": ?"}
_BANNED = -1e30  # finite, so that the grammar wins over a processor that bans all that it allows


class Constraint:
    """The state of one sequence in its grammar."""

    def __init__(self, matcher: LLMatcher, ends: Sequence[int]) -> None:
        self.matcher = matcher
        self.ends = list(ends)

    def copy(self) -> "Constraint":
        return Constraint(self.matcher.deep_copy(), self.ends)

    def apply(self, logits: Tensor) -> Tensor:
        """`[1, vocabulary]` logits, at minus infinity for the tokens that may not come next."""
        bias = bytearray(self.matcher.compute_logit_bias())
        self._check()
        allowed = torch.frombuffer(bias, dtype=torch.uint8) != 0
        allowed[self.ends] = bool(allowed[-1])  # the grammar's own end comes after all tokens
        allowed = allowed[: logits.shape[-1]].to(logits.device)
        return logits.clamp(min=_BANNED).masked_fill_(~allowed, -torch.inf)

    def accept(self, token: int) -> bool:
        """Whether nothing can follow this token."""
        self.matcher.consume_token(token)
        self._check()
        return self.matcher.is_stopped()

    def _check(self) -> None:
        if self.matcher.is_error():
            reason = self.matcher.get_error().strip().splitlines()[0][:300]
            raise ValueError(f"The schema cannot be enforced: {reason}")


class Grammars:
    """Compiles grammars for one model, whose head has `size` tokens."""

    def __init__(self, vocabulary: Vocabulary, size: int) -> None:
        self.vocabulary = vocabulary
        self.size = size

    def constraint(
        self,
        answer: Schema | None,
        calls: Mapping[str, Schema],
        reasoning: Reasoning | None = None,
        in_reasoning: bool = False,
    ) -> Constraint:
        """A reply is JSON under `answer`, or a call of one of `calls`. It may reason first."""
        rules = {} if answer is None else {"answer": _json(answer)}
        choices = list(rules)
        for index, (name, parameters) in enumerate(calls.items()):
            opening = json.dumps(f'{CALL_OPEN}\n{{"name": {json.dumps(name)}, "arguments": ')
            closing = json.dumps(f"}}\n{CALL_CLOSE}")
            rules[f"arguments_{index}"] = _json(parameters)
            choices.append(f"{opening} arguments_{index} {closing}")
        rules["body"] = " | ".join(choices)
        rules |= self._start(reasoning, in_reasoning)
        lark = "\n".join(f"{name}: {rule}" for name, rule in rules.items())
        matcher = LLMatcher(self._tokenizer, LLMatcher.grammar_from_lark(lark), log_level=0)
        constraint = Constraint(matcher, [end for end in self.vocabulary.ends if end < self.size])
        constraint.matcher.compute_bitmask()  # a bad schema fails now, while a status can be sent
        constraint._check()
        return constraint

    def _start(self, reasoning: Reasoning | None, in_reasoning: bool) -> dict[str, str]:
        if reasoning is None:
            return {"start": "body"}
        text, rest = self._split(reasoning.close, self.vocabulary.special)
        until = "/(?s:.*)/ " + json.dumps(text)
        rules = {"THOUGHT": until if text else "/(?s:.+)/"} if rest else {"thought[lazy]": until}
        thought = "thought" if not rest else f"THOUGHT {rest}" if text else f"THOUGHT? {rest}"
        thought += r" /[ \n]{1,4}/?"
        if in_reasoning:
            return rules | {"start": f"{thought} body"}
        # A model that reasons has a token to say so. Any other would only stumble into it.
        text, opening = self._split(reasoning.open or "", self.vocabulary.added)
        if text or not opening:
            return {"start": "body"}
        return rules | {"start": f"({opening} {thought})? body"}

    def _split(self, text: str, tokens: Mapping[int, str]) -> tuple[str, str]:
        """The text before the first of these tokens, and the rest of it in Lark's notation."""
        ids = {name: token for token, name in tokens.items() if name and name in text}
        names = "|".join(map(re.escape, sorted(ids, key=len, reverse=True))) or "(?!)"
        first, *rest = re.split(f"({names})", text)
        terms = (f"<[{ids[part]}]>" if part in ids else json.dumps(part) for part in rest if part)
        return first, " ".join(terms)

    @cached_property
    def _tokenizer(self) -> LLTokenizer:
        return LLTokenizer(TokenizerWrapper(_Spellings(self.vocabulary, self.size)))


class _Spellings:
    """A tokenizer as llguidance takes one. Its own reader knows only two kinds of decoder."""

    bos_token_id = None

    def __init__(self, vocabulary: Vocabulary, size: int) -> None:
        self.vocabulary = vocabulary
        self.eos_token_id = size
        self.tokens = [*map(vocabulary.spelling, range(size)), b"<end>"]
        self.special_token_ids = [*(token for token in vocabulary.special if token < size), size]
        special = {*self.special_token_ids}
        self.text = {t: spelling for t, spelling in enumerate(self.tokens) if t not in special}
        self.by_text = {spelling: token for token, spelling in self.text.items() if spelling}
        self.longest = max(map(len, self.by_text))

    def __call__(self, text: bytes) -> list[int]:
        """The tokens of text that the grammar forces: the tokenizer's own, if they spell it."""
        tokens = self.vocabulary.encode_within(text.decode(errors="replace"))
        if b"".join(self.text.get(token, b"\xff") for token in tokens) == text:
            return tokens
        tokens = []
        while text:
            starts = (text[:length] for length in range(self.longest, 0, -1))
            if (start := next(filter(self.by_text.__contains__, starts), None)) is None:
                break
            tokens.append(self.by_text[start])
            text = text[len(start) :]
        return tokens


def _json(schema: Schema) -> str:
    return "%json " + json.dumps({**schema, "x-guidance": _JSON_STYLE})
