"""A chat's reply, split as it comes into reasoning, answer and tool calls."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from coquant.serving.formats import CALL_CLOSE, CALL_OPEN, REASONING_NAMES, ReplyFormat
from coquant.serving.prompts import BREAK, Tool
from coquant.serving.text import MARK, mark, replace_all
from coquant.serving.vocabulary import Vocabulary

_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, RecursionError)
_FORCED_CALL = re.compile(rf'{CALL_OPEN}\n\{{"name": ("(?:[^"\\]|\\.)*"), "arguments": (.*)', re.S)


@dataclass(frozen=True)
class Text:
    text: str
    is_reasoning: bool = False


@dataclass(frozen=True)
class ToolCall:
    name: str
    arguments: str  # JSON


Part = Text | ToolCall


class ReplyParser:
    """Takes the text of a `TextStream` that keeps the tokens in `delimiters`."""

    def __init__(
        self,
        vocabulary: Vocabulary,
        template: dict[str, Any] | None = None,
        prefix: str = "",
        tools: Sequence[Tool] = (),
    ) -> None:
        """With no template, all is answer. `prefix` ends with what the prompt holds of it."""
        special = vocabulary.special.items() if template else ()
        self.delimiters = {t: text for t, text in special if t in vocabulary.added and text[1:]}
        get_parser = vocabulary.tokenizer.get_response_parser
        self.parser = get_parser(template, prefix=prefix, tools=list(tools)) if template else None
        events = self.parser.initial_events if self.parser else []
        last = events[-1] if events else {}
        self.starts_in_reasoning = (
            last.get("field") in REASONING_NAMES and last["type"] != "region_close"
        )
        named = json.dumps(template, ensure_ascii=False).replace("\\", "")
        self._spelled = {
            mark(token): "" if token in vocabulary.ends and text not in named else text
            for token, text in self.delimiters.items()
        }
        self._spellings = tuple(self.delimiters.values())
        self._longest = max(map(len, self._spellings), default=0)
        self._cleaned = replace_all(dict.fromkeys([BREAK, *self._spellings], ""))
        self._recent = ""  # the last letters and marks
        self._unsent = ""  # what the parser has got, and has not given back
        self._spaces: dict[bool, str] = {}  # held at the end of the reasoning and of the answer

    @classmethod
    def after(
        cls, prompt: str, vocabulary: Vocabulary, form: ReplyFormat, tools: Sequence[Tool] = ()
    ) -> "ReplyParser":
        """A chat template may open the reasoning itself."""
        if form.supplied is None:
            prompt = form.prefix(prompt.rstrip().endswith(form.opening.rstrip()))
        return cls(vocabulary, form.template(bool(tools)), prompt, tools)

    def feed(self, piece: str) -> list[Part]:
        return self._parse(self._with_delimiters(piece), final=False)

    def finish(self) -> list[Part]:
        return self._parse("", final=True)

    def _with_delimiters(self, piece: str) -> str:
        """Marks are spelled out. A delimiter that ordinary tokens spell is broken: it is text."""
        if not self.delimiters:
            return piece
        letters = []
        for letter in re.findall(f"{MARK.pattern}|.", piece, re.DOTALL):
            self._recent = (self._recent + letter)[-self._longest :]
            broken = BREAK + letter if self._recent.endswith(self._spellings) else letter
            letters.append(self._spelled.get(letter, broken))
        return "".join(letters)

    def _parse(self, text: str, final: bool) -> list[Part]:
        self._unsent += text
        if self.parser is not None:
            try:
                events = self.parser.finalize()[1] if final else self.parser.feed(text)
                return [part for event in events for part in self._parts(event)]
            except _MALFORMED:  # a call that cannot be read is given as the text that it is
                self.parser = None
                self._unsent = self._spaces.pop(False, "") + self._unsent
        text = self._cleaned(self._unsent)
        self._unsent = ""
        return [Text(text)] if text else []

    def _parts(self, event: dict[str, Any]) -> Sequence[Part]:
        field = event["field"]
        if event["type"] == "region_chunk" and field in (*REASONING_NAMES, "content"):
            self._unsent = self._unsent.partition(event["text"])[2]
            return self._stripped(self._cleaned(event["text"]), field != "content")
        if event["type"] != "region_close" or field == "content":
            return []
        calls = _calls(event["value"]) if field == "tool_calls" else []
        self._unsent = ""
        return calls

    def _stripped(self, text: str, is_reasoning: bool) -> list[Part]:
        """The space around a field belongs to the format."""
        text = self._spaces[is_reasoning] + text if is_reasoning in self._spaces else text.lstrip()
        if not text:
            return []
        words = text.rstrip()
        self._spaces[is_reasoning] = text[len(words) :]
        return [Text(words, is_reasoning)] if words else []


class ForcedReplyParser(ReplyParser):
    """For a reply that a grammar holds to its form: reasoning, and then JSON or one call."""

    def __init__(self, vocabulary: Vocabulary, form: ReplyFormat, in_reasoning: bool) -> None:
        super().__init__(vocabulary, form.plain_template(), form.prefix(in_reasoning))
        self._call = ""
        self._is_call: bool | None = None

    def feed(self, piece: str) -> list[Part]:
        return self._without_call(super().feed(piece))

    def finish(self) -> list[Part]:
        """A call that ran out of tokens has the arguments that it got to."""
        parts = self._without_call(super().finish())
        if call := _FORCED_CALL.match(self._call):
            arguments = call[2].removesuffix("}\n" + CALL_CLOSE)
            parts.append(ToolCall(json.loads(call[1]), arguments))
        return parts

    def _without_call(self, parts: list[Part]) -> list[Part]:
        others: list[Part] = []
        for part in parts:
            if isinstance(part, Text) and not part.is_reasoning:
                if self._is_call is None:
                    self._is_call = part.text[0] == CALL_OPEN[0]  # JSON never starts so
                if self._is_call:
                    self._call += part.text
                    continue
            others.append(part)
        return others


def _calls(value: Any) -> list[ToolCall]:
    calls = []
    for call in value if isinstance(value, list) else [value]:
        function = call["function"] if isinstance(call.get("function"), dict) else call
        arguments = function.get("arguments", function.get("parameters", {}))
        if not isinstance(function["name"], str):
            raise TypeError("a tool's name is a string")
        if not isinstance(arguments, str):
            arguments = json.dumps(arguments, ensure_ascii=False)
        calls.append(ToolCall(function["name"], arguments.replace(BREAK, "")))
    return calls
