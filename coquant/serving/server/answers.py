"""The engine's updates as OpenAI's answers, whole or as a stream of events."""

import json
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from typing import Any

from coquant.serving.engine.jobs import Job, Score, Update
from coquant.serving.replies import Text, ToolCall
from coquant.serving.server.errors import Refusal
from coquant.serving.text import Detokenizer
from coquant.serving.vocabulary import Vocabulary

Json = dict[str, Any]
Updates = AsyncIterator[tuple[int, list[Update]]]  # by the index of their job


class ChatChoice:
    id_prefix = "chatcmpl"
    whole_kind = "chat.completion"
    chunk_kind = "chat.completion.chunk"

    def __init__(self, job: Job, vocabulary: Vocabulary) -> None:
        self.job = job
        self.vocabulary = vocabulary
        self.calls = 0
        self.has_begun = False

    def whole(self, updates: list[Update]) -> Json:
        message = self._message(updates)
        for call in message.get("tool_calls", ()):
            del call["index"]
        message.setdefault("content", None if "tool_calls" in message else "")
        return {"message": message, "logprobs": self._logprobs(updates)}

    def chunk(self, updates: list[Update]) -> Json | None:
        delta = self._message(updates)
        logprobs = self._logprobs(updates)
        is_empty = not delta and logprobs is None and not updates[-1].finish
        return None if is_empty else {"delta": delta, "logprobs": logprobs}

    def _message(self, updates: list[Update]) -> Json:
        message: Json = {} if self.has_begun else {"role": "assistant"}
        self.has_begun = True
        for part in (part for update in updates for part in update.parts):
            if isinstance(part, ToolCall):
                message.setdefault("tool_calls", []).append(self._call(part))
            else:
                key = "reasoning_content" if part.is_reasoning else "content"
                message[key] = message.get(key, "") + part.text
        return message

    def _call(self, call: ToolCall) -> Json:
        self.calls += 1
        return {
            "index": self.calls - 1,
            "id": secrets.token_hex(5)[:9],  # Mistral's templates take back no other length
            "type": "function",
            "function": {"name": call.name, "arguments": call.arguments},
        }

    def _logprobs(self, updates: list[Update]) -> Json | None:
        if self.job.settings.logprobs is None:
            return None
        scores = [update.score for update in updates if update.score is not None]
        content = [
            self._entry(score.token, score.logprob)
            | {"top_logprobs": [self._entry(*pair) for pair in score.likeliest]}
            for score in scores
            if score.token not in self.job.settings.ends
        ]
        return {"content": content}

    def _entry(self, token: int, logprob: float) -> Json:
        spelling = self.vocabulary.spelling(token)
        return {"token": _name(spelling), "logprob": logprob, "bytes": list(spelling)}


class TextChoice:
    id_prefix = "cmpl"
    whole_kind = chunk_kind = "text_completion"

    def __init__(self, job: Job, vocabulary: Vocabulary, echo: str | list[int] | None) -> None:
        """`echo` is the prompt as it was given, if the answer is to start with it."""
        self.job = job
        self.vocabulary = vocabulary
        self.echo = echo
        self.detokenizer = Detokenizer(vocabulary, job.prompt if echo is None else ())
        self.offset = 0  # of the next token, in the choice's text

    def whole(self, updates: list[Update]) -> Json:
        text = ""
        logprobs: Json = {"tokens": [], "token_logprobs": [], "top_logprobs": [], "text_offset": []}
        if self.echo is not None:
            scores = [None, *self.job.prompt_scores]
            for token, score in zip(self.job.prompt, scores, strict=False):
                self._note(logprobs, token, score)
            text = self.echo if isinstance(self.echo, str) else self._spelled(self.echo)
            self.offset = len(text)
            self.echo = None
        for update in updates:
            text += "".join(part.text for part in update.parts if isinstance(part, Text))
            if update.score is not None:
                self._note(logprobs, update.score.token, update.score)
        return {"text": text, "logprobs": None if self.job.settings.logprobs is None else logprobs}

    def chunk(self, updates: list[Update]) -> Json | None:
        chunk = self.whole(updates)
        return chunk if chunk["text"] or chunk["logprobs"] or updates[-1].finish else None

    def _spelled(self, tokens: list[int]) -> str:
        detokenizer = Detokenizer(self.vocabulary)
        return "".join(map(detokenizer.feed, tokens))

    def _note(self, logprobs: Json, token: int, score: Score | None) -> None:
        top: dict[str, float] = {}
        for other, logprob in [*score.likeliest, (token, score.logprob)] if score else ():
            top.setdefault(_name(self.vocabulary.spelling(other)), logprob)
        logprobs["tokens"].append(_name(self.vocabulary.spelling(token)))
        logprobs["token_logprobs"].append(score and score.logprob)
        logprobs["top_logprobs"].append(top or None)
        logprobs["text_offset"].append(self.offset)
        self.offset += len(self.detokenizer.feed(token))


class Answer:
    def __init__(self, model: str, choices: Sequence[ChatChoice | TextChoice], n: int) -> None:
        """Each prompt has `n` choices in a row."""
        self.choices = choices
        self.jobs = [choice.job for choice in choices]
        self.n = n
        name = f"{choices[0].id_prefix}-{secrets.token_hex(12)}"
        self.head = {"id": name, "created": int(time.time()), "model": model}

    def usage(self) -> Json:
        firsts = self.jobs[:: self.n]
        prompt = sum(len(job.prompt) for job in firsts)
        reply = sum(len(job.tokens) for job in self.jobs)
        return {
            "prompt_tokens": prompt,
            "completion_tokens": reply,
            "total_tokens": prompt + reply,
            "prompt_tokens_details": {"cached_tokens": sum(job.cached_tokens for job in firsts)},
        }

    def whole(self, updates: dict[int, list[Update]]) -> Json:
        choices = [
            {"index": i, **choice.whole(updates[i]), "finish_reason": updates[i][-1].finish}
            for i, choice in enumerate(self.choices)
        ]
        kind = self.choices[0].whole_kind
        return self.head | {"object": kind, "choices": choices, "usage": self.usage()}

    async def events(self, updates: Updates, with_usage: bool) -> AsyncIterator[str]:
        head = self.head | {"object": self.choices[0].chunk_kind}
        try:
            async for index, news in updates:
                if (chunk := self.choices[index].chunk(news)) is not None:
                    choice = {"index": index, **chunk, "finish_reason": news[-1].finish}
                    yield _event(head | {"choices": [choice]})
            if with_usage:
                yield _event(head | {"choices": [], "usage": self.usage()})
        except Exception as error:  # the status has been sent
            yield _event(Refusal.of(error).body)
        yield "data: [DONE]\n\n"


def _event(content: Json) -> str:
    return f"data: {json.dumps(content)}\n\n"


def _name(spelling: bytes) -> str:
    """OpenAI's notation for a token that is no whole letter."""
    try:
        return spelling.decode()
    except UnicodeError:
        return "bytes:" + "".join(f"\\x{byte:02x}" for byte in spelling)
