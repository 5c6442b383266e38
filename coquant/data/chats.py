"""Conversations, in the forms that data sets keep them, as text."""

import ast
import contextlib
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from transformers import PreTrainedTokenizerBase

Message = dict[str, Any]

_ROLES = {"human": "user", "gpt": "assistant", "function_call": "assistant", "observation": "tool"}
_LONGEST_LITERAL = 2**18  # characters: Python's parser takes a hundred times their memory


class Chat(NamedTuple):
    messages: list[Message]
    tools: list[Any] | None
    other_parts: int  # images and the like, which were left out


def is_chat(value: object) -> bool:
    return (
        isinstance(value, list | tuple)
        and all(isinstance(item, Mapping) and item.keys() & {"role", "from"} for item in value)
        and any(item.keys() & {"content", "value", "tool_calls"} for item in value)
    )


def decoded(value: object) -> object:
    """A table's cell holds a list as JSON, or as Python prints it."""
    if isinstance(value, str) and value.lstrip()[:1] in ("[", "{"):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(value, strict=False)
        with contextlib.suppress(ValueError, RecursionError, SyntaxError, TypeError, MemoryError):
            return ast.literal_eval(value) if len(value) < _LONGEST_LITERAL else value
    return value


def chat_of(given: Sequence[Mapping[str, object]], tools: object = None) -> Chat:
    """Every message gets a role and a text, which is what templates count on."""
    messages, other_parts = [], 0
    for message in map(_without_gaps, given):
        if "role" not in message:
            speaker = str(message.pop("from", "user"))
            message["role"] = _ROLES.get(speaker, speaker)
        content = message.get("content", message.pop("value", ""))
        parts = content if isinstance(content, list) else [content]
        texts = [text for text in map(_text_of, parts) if text is not None]
        other_parts += len(parts) - len(texts)
        if isinstance(calls := decoded(message.get("tool_calls")), list):
            message["tool_calls"] = [*map(decoded, calls)]
        messages.append(message | {"content": "\n".join(texts)})
    tools = decoded(tools)
    return Chat(messages, tools if isinstance(tools, list) and tools else None, other_parts)


def _without_gaps(message: Mapping[str, object]) -> Message:
    """Arrow gives each message every other one's keys, and templates test for a key's presence."""
    present = {key: value for key, value in message.items() if value is not None}
    return {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in present.items()}


def _text_of(part: object) -> str | None:
    if isinstance(part, Mapping) and part.get("type") not in (None, "text"):
        return part["text"] if isinstance(part.get("text"), str) else None
    if isinstance(part, Mapping) and isinstance(part.get("text"), str):
        return part["text"]
    return part if isinstance(part, str) else _as_json(part)  # such as a tool's result


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, skipkeys=True, default=str)


def render(chat: Chat, tokenizer: PreTrainedTokenizerBase) -> str:
    if not getattr(tokenizer, "chat_template", None):
        return "\n".join(map(_plainly, chat.messages))
    tools = {"tools": chat.tools} if chat.tools else {}
    try:
        return tokenizer.apply_chat_template(chat.messages, tokenize=False, **tools)
    except Exception as error:  # templates raise their own kinds
        raise ValueError(f"The model's chat template refuses a conversation: {error}") from None


def _plainly(message: Message) -> str:
    calls = _as_json(message["tool_calls"]) if message.get("tool_calls") else ""
    return f"{message['role']}: {message['content']}{calls}"
