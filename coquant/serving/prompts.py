"""A conversation as the tokens of the model's chat template. What people wrote stays text."""

import inspect
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jinja2 import TemplateError

from coquant.serving.formats import CALL_CLOSE, CALL_OPEN
from coquant.serving.vocabulary import Vocabulary

Message = dict[str, Any]  # as chat templates take it
Tool = dict[str, Any]  # as OpenAI's API describes it
BREAK = "\ufdd0"  # a noncharacter, at which a text is tokenized in two parts

_PROBE = "coquant_probe"
_QUESTION: Message = {"role": "user", "content": "Hello"}
_TOOLS = """You can call these functions:
<tools>
{tools}
</tools>
To call one, answer in this form:
{opening}
{{"name": NAME, "arguments": ARGUMENTS_AS_A_JSON_OBJECT}}
{closing}"""


@dataclass(frozen=True)
class Prompt:
    text: str  # with a `BREAK` inside each control token that people wrote
    tokens: list[int]


class ChatTemplate:
    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.tokenizer = vocabulary.tokenizer
        source = self.tokenizer.chat_template or ""
        self.source: str = "".join(source.values()) if isinstance(source, dict) else source
        special = {text for token, text in vocabulary.added.items() if token in vocabulary.special}
        # Such as <tool_response>. A template may look for these in the assistant's turns.
        written = {text for text in vocabulary.added.values() if text in self.source}
        self._special = _starts_of(special)
        self._control = _starts_of(special | {text for text in written if not text.isspace()})

    def prompt(
        self,
        messages: Sequence[Message],
        tools: Sequence[Tool] = (),
        variables: Mapping[str, object] | None = None,
        limit: int | None = None,
    ) -> Prompt:
        """A text far beyond `limit` tokens is refused before it is tokenized."""
        text = self.render(messages, tools, variables)
        self.vocabulary.refuse_far_beyond(text.replace(BREAK, ""), limit)
        if limit is not None and text.count(BREAK) > limit:
            raise ValueError(f"The messages exceed the model's {limit} positions; shorten them.")
        first, *rest = text.split(BREAK)
        tokens = self.vocabulary.encode(first)
        for part in rest:
            tokens += self.vocabulary.encode_within(part)
        return Prompt(text, tokens)

    def render(
        self,
        messages: Sequence[Message],
        tools: Sequence[Tool] = (),
        variables: Mapping[str, object] | None = None,
    ) -> str:
        if not self.source:
            raise ValueError("The model has no chat template, so it can only complete a text.")
        reserved = {*inspect.signature(self.tokenizer.apply_chat_template).parameters, "messages"}
        if taken := sorted(reserved.intersection(variables or ())):
            raise ValueError(f"chat_template_kwargs cannot set {taken[0]}.")
        turns = [
            _escaped(message, self._special if message["role"] == "assistant" else self._control)
            for message in messages
        ]
        tools = _escaped(list(tools), self._control)
        if not self._shows_calls:
            turns = _with_calls_as_text(turns)
        if tools and not self._shows_tools:
            turns = self._with_tools_as_text(turns, tools)
            tools = []
        if self._needs_parts:
            turns = [turn | {"content": _parts(turn["content"])} for turn in turns]
        try:
            return self._apply(turns, tools, **_escaped(dict(variables or {}), self._control))
        except (TemplateError, TypeError, LookupError) as error:
            raise ValueError(f"The model's chat template refuses this: {error}") from None

    def _apply(self, messages: list[Message], tools: Sequence[Tool] = (), **variables: Any) -> str:
        return self.tokenizer.apply_chat_template(
            messages, tools=tools or None, add_generation_prompt=True, tokenize=False, **variables
        )

    def _shows(self, messages: list[Message], tools: Sequence[Tool] = ()) -> bool:
        """Whether the probe's word comes through. A template drops what it does not know."""
        try:
            return _PROBE in self._apply(messages, tools)
        except (TemplateError, TypeError, LookupError):
            return False

    @cached_property
    def _needs_parts(self) -> bool:
        """The templates of some models that read images take no plain string."""
        as_text, as_parts = ([{"role": "user", "content": c}] for c in (_PROBE, _parts(_PROBE)))
        return not self._shows(as_text) and self._shows(as_parts)

    @cached_property
    def _shows_tools(self) -> bool:
        parameters = {"type": "object", "properties": {}}
        function = {"name": _PROBE, "description": "", "parameters": parameters}
        return self._shows([_QUESTION], [{"type": "function", "function": function}])

    @cached_property
    def _shows_calls(self) -> bool:
        name = "a" * 9  # Mistral's templates insist on an id of this length
        call = {"id": name, "type": "function", "function": {"name": _PROBE, "arguments": {}}}
        calling = {"role": "assistant", "content": "", "tool_calls": [call]}
        result = {"role": "tool", "content": "1", "tool_call_id": name}
        return self._shows([_QUESTION, calling, result])

    @cached_property
    def _shows_system(self) -> bool:
        return self._shows([{"role": "system", "content": _PROBE}, _QUESTION])

    def _with_tools_as_text(self, turns: list[Message], tools: Sequence[Tool]) -> list[Message]:
        listed = "\n".join(json.dumps(tool, ensure_ascii=False) for tool in tools)
        text = _TOOLS.format(tools=listed, opening=CALL_OPEN, closing=CALL_CLOSE)
        first, *rest = turns
        if first["role"] != "system" and self._shows_system:
            return [{"role": "system", "content": text}, *turns]
        return [first | {"content": _joined(first["content"], "\n\n" + text)}, *rest]


def _starts_of(tokens: set[str]) -> re.Pattern[str]:
    """Matches the first letter of each, even where two overlap."""
    long = sorted(token for token in tokens if len(token) > 1)
    firsts = "".join({re.escape(token[0]) for token in long})
    any_token = "|".join(map(re.escape, long))
    return re.compile(f"(?=[{firsts}])(?={any_token})(?s:.)" if long else "(?!)")


def _escaped(value: Any, starts: re.Pattern[str]) -> Any:
    """With a break inside every control token, in all its strings."""
    if isinstance(value, str):
        return starts.sub(rf"\g<0>{BREAK}", value.replace(BREAK, ""))
    if isinstance(value, dict):
        return {_escaped(key, starts): _escaped(item, starts) for key, item in value.items()}
    return [_escaped(item, starts) for item in value] if isinstance(value, list) else value


def _parts(content: str | list[Message]) -> list[Message]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


def _joined(content: str | list[Message], text: str) -> str | list[Message]:
    return content + text if isinstance(content, str) else content + _parts(text)


def _with_calls_as_text(turns: list[Message]) -> list[Message]:
    """For a template that knows no tools. The results of one turn's calls make one user's turn."""
    written: list[Message] = []
    follows_result = False
    for turn in turns:
        if turn["role"] == "tool":
            text = f"<tool_response>\n{turn['content']}\n</tool_response>"
            earlier = written.pop()["content"] + "\n" if follows_result else ""
            written.append({"role": "user", "content": earlier + text})
        elif calls := turn.get("tool_calls"):
            bodies = (json.dumps(call["function"], ensure_ascii=False) for call in calls)
            lines = [turn["content"], *(f"{CALL_OPEN}\n{body}\n{CALL_CLOSE}" for body in bodies)]
            written.append({"role": turn["role"], "content": "\n".join(filter(None, lines))})
        else:
            written.append(turn)
        follows_result = turn["role"] == "tool"
    return written
