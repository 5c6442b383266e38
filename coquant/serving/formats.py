"""How a model sets its reasoning and its tool calls apart from its answer.

A format is a `response_template` of transformers. A tokenizer may bring its own. For the others,
the marks in the chat template and in the vocabulary tell which of the usual ones applies.
"""

import re
from dataclasses import dataclass
from typing import Any

from coquant.serving.vocabulary import Vocabulary

Field = dict[str, Any]
REASONING_NAMES = ("reasoning_content", "reasoning", "thinking")
CALL_OPEN = "<tool_call>"
CALL_CLOSE = "</tool_call>"

_REASONING = [
    ("<think>", "</think>"),
    ("[THINK]", "[/THINK]"),
    ("<|channel>thought\n", "<channel|>"),
]
_NAMED = {"function": {"name": "{name}", "arguments": "{content}"}}
_JSON_CALLS: Field = {"open": CALL_OPEN, "close": CALL_CLOSE, "content": "json"}
# By a mark that only the chat templates of that kind contain. The first that is found applies.
_CALLS: dict[str, Field] = {
    "<parameter=": {  # Qwen3.5 and Qwen3-Coder
        "open_pattern": rf"{CALL_OPEN}\s*<function=(?P<name>[^>\n]+)>",
        "close_pattern": rf"</function>\s*{CALL_CLOSE}",
        "content": "xml-inline",
        "content_args": {
            "tag_pattern": r"<parameter=(?P<key>[^>]+)>\n?(?P<value>.*?)\n?</parameter>"
        },
        "transform": _NAMED,
    },
    "<|tool_call>": {  # Gemma 4
        "open_pattern": r"<\|tool_call>call:(?P<name>[\w.-]+)(?=\{)",
        "close": "<tool_call|>",
        "content": "json",
        "content_args": {"unquoted_keys": True, "string_delims": [['<|"|>', '<|"|>']]},
        "transform": _NAMED,
    },
    "[ARGS]": {  # Mistral's newer models
        "open_pattern": r"\[TOOL_CALLS\](?P<name>[\w.-]+)(?:\[CALL_ID\]\w+)?\[ARGS\]",
        "close_pattern": r"(?=\[TOOL_CALLS\])",
        "content": "json",
        "transform": _NAMED,
    },
    "[TOOL_CALLS]": {"open": "[TOOL_CALLS]", "content": "json"},  # its older ones write a list
    "ipython": {"open_pattern": r'\A\s*(?=\{\s*"(?:name|type)")', "content": "json"},  # Llama 3
}
# The marks of families whose calls are read even if their chat template was replaced.
_FAMILIES = {
    "qwen3_5": "</think> <parameter=",
    "qwen": "</think>",
    "gemma4": "<channel|> <|tool_call>",
}


@dataclass(frozen=True)
class Reasoning:
    open: str | None  # None if only a pattern describes it
    close: str


@dataclass(frozen=True)
class ReplyFormat:
    supplied: dict[str, Any] | None  # the tokenizer's
    reasoning: Reasoning | None
    calls: Field

    @classmethod
    def of(cls, vocabulary: Vocabulary, chat_template: str, model_type: str) -> "ReplyFormat":
        family = next((v for name, v in _FAMILIES.items() if model_type.startswith(name)), "")
        marks = chat_template + family
        calls = next((field for sign, field in _CALLS.items() if sign in marks), _JSON_CALLS)
        if template := getattr(vocabulary.tokenizer, "response_template", None):
            return cls(template, _own_reasoning(template["fields"], vocabulary), calls)
        added = vocabulary.added.values()
        usual = (Reasoning(*pair) for pair in _REASONING if pair[1] in marks or pair[1] in added)
        return cls(None, next(usual, None), calls)

    def template(self, with_calls: bool) -> dict[str, Any] | None:
        """None if a reply is all answer."""
        if self.supplied is None:
            return self.plain_template(self.calls if with_calls else None)
        fields = {name: f for name, f in self.supplied["fields"].items() if name != "tool_calls"}
        if with_calls:
            fields["tool_calls"] = self.supplied["fields"].get("tool_calls", self.calls)
        return self.supplied | {"fields": fields}

    def plain_template(self, calls: Field | None = None) -> dict[str, Any] | None:
        """Reasoning can only open the reply, so that an answer may speak of its marks."""
        fields: dict[str, Field] = {} if calls is None else {"tool_calls": calls}
        if self.reasoning is not None:
            opening = rf"\A\s*{re.escape(self.opening)}"
            fields["reasoning_content"] = {"open_pattern": opening, "close": self.reasoning.close}
        if not fields:
            return None
        return {"start_anchor_pattern": r"\A", "fields": fields | {"content": {}}}

    def prefix(self, in_reasoning: bool) -> str:
        """For a plain template. A parser takes a pattern as matched only when more text follows."""
        return self.opening + "\n" if in_reasoning else ""

    @property
    def opening(self) -> str:
        return (self.reasoning and self.reasoning.open) or "<think>"


def _own_reasoning(fields: dict[str, Field], vocabulary: Vocabulary) -> Reasoning | None:
    def literal(field: Field, key: str) -> str | None:
        if given := field.get(key):
            return given if isinstance(given, str) else given[0]
        try:
            pattern = re.compile(field.get(f"{key}_pattern", "(?!)"), re.DOTALL)
        except re.error:  # transformers' dialect is wider
            return None
        return next(filter(pattern.fullmatch, vocabulary.added.values()), None)

    field = next((fields[name] for name in REASONING_NAMES if name in fields), {})
    close = literal(field, "close")
    return None if close is None else Reasoning(literal(field, "open"), close)
