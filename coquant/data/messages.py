"""Messages and tools, from the forms that data sets and logs keep to the one that templates read.

That form is transformers': a message has a `role` and a text `content`, a call is an entry of
`tool_calls` whose `arguments` are a dictionary, and its result is a message from `tool`.
"""

import ast
import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeGuard

import numpy as np

from coquant.data.skipping import Skipped

Message = dict[str, Any]

_CALLER = "function_call"  # the role of a turn that is nothing but a call
_SPEAKERS = {
    "system": ("system",),
    "user": ("user", "human"),
    "assistant": ("assistant", "gpt", "chatgpt", "ai", "bot", "model"),
    _CALLER: ("function_call", "tool_call"),
    "tool": ("tool", "function", "observation", "function_response", "tool_response"),
}
_ROLES = {speaker: role for role, speakers in _SPEAKERS.items() for speaker in speakers}
_SPEAKER_KEYS = ("role", "from", "sender", "speaker", "type")
_CONTENT_KEYS = ("content", "value", "parts", "text")

# A part says what it is by its `type`, or by the one key that wraps it.
_CALLS = ("tool_use", "function_call", "tool_call", "tool-call", "functionCall", "toolUse")
_RESULTS = (
    "tool_result",
    "tool-result",
    "toolResult",
    "function_call_output",
    "functionResponse",
    "function_response",
)
_THOUGHTS = ("thinking", "reasoning")
_FILES = ("file", "document", "inlineData", "inline_data", "fileData", "file_data")
_MEDIA = ("image", "images", "image_url", "audio", "input_audio", "video", *_FILES)
_KINDS = (*_CALLS, *_RESULTS, *_THOUGHTS, *_MEDIA)
_THOUGHT_KEY = "reasoning_content"
_NOT_TEXT = "parts of chats that are not text"
_ID_KEYS = ("call_id", "tool_call_id", "tool_use_id", "toolUseId", "toolCallId", "id")

_LONGEST_LITERAL = 2**18  # characters: Python's parser takes a hundred times their memory
DEEPEST = 32  # levels of nesting that are followed


def is_chat(value: object) -> TypeGuard[Sequence[Message]]:
    if not isinstance(value, list | tuple) or not all(isinstance(m, Mapping) for m in value):
        return False
    has_speakers = all(_is_item(m) or m.keys() & {"role", "from"} or _role(m) for m in value)
    return has_speakers and any(map(_has_content, value))


def _has_content(message: Message) -> bool:
    """An email has `from` and `text` too, so that key counts only with a chat's speakers."""
    keys = ("content", "value", "parts", "tool_calls", "function_call")
    if message.keys() & keys or _is_item(message):
        return True
    return "text" in message and _role(message) is not None


def _is_item(message: Message) -> bool:
    """OpenAI's Responses API lists calls, results and thoughts beside the messages."""
    return message.get("role") is None and message.get("type") in (*_CALLS, *_RESULTS, *_THOUGHTS)


def _role(message: Message) -> str | None:
    speaker = first_of(message, _SPEAKER_KEYS, "")
    return _ROLES.get(speaker.lower().replace("-", "_")) if isinstance(speaker, str) else None


def first_of(mapping: Mapping[Any, Any], keys: Sequence[str], default: Any = None) -> Any:
    return next((mapping[key] for key in keys if mapping.get(key) is not None), default)


def decoded(value: object) -> Any:
    """A table's cell holds a list as JSON, or as Python prints it."""
    if isinstance(value, str) and value.lstrip()[:1] in ("[", "{"):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(value, strict=False)
        with contextlib.suppress(ValueError, RecursionError, SyntaxError, TypeError, MemoryError):
            return ast.literal_eval(value) if len(value) < _LONGEST_LITERAL else value
    return value


def as_json(value: object) -> str:
    try:
        return json.dumps(value, ensure_ascii=False, skipkeys=True, default=str)
    except RecursionError:
        raise ValueError("A message in the data is nested too deeply to be read.") from None


def standard_messages(given: Sequence[Message]) -> tuple[list[Message], list[Skipped]]:
    """Also returns what they could not hold."""
    # Arrow gives each message every other one's keys, and each call every other one's arguments.
    filled_in = len({frozenset(message) for message in given}) == 1
    messages: list[Message] = []
    skipped: list[Skipped] = []
    for original in given:
        message = _plain(original, DEEPEST if filled_in else 1)
        continues = _is_item(message) or _role(message) == _CALLER
        for turn in _turns(message, skipped):
            last = messages[-1] if messages else {"role": None}
            is_one_reply = last["role"] == turn["role"] == "assistant"
            only_thought = _THOUGHT_KEY in last and not (last["content"] or "tool_calls" in last)
            if is_one_reply and (continues or only_thought):
                messages[-1] = _merged(last, turn)
            else:
                messages.append(turn)
    return messages, skipped


def _merged(first: Message, second: Message) -> Message:
    merged = first | second
    merged["content"] = "\n".join(filter(None, (first["content"], second["content"])))
    if calls := [*first.get("tool_calls", ()), *second.get("tool_calls", ())]:
        merged["tool_calls"] = calls
    return merged


def _plain(value: Any, gapless: int, depth: int = 0) -> Any:
    """Lists in place of pandas' arrays, and no `None` in the first `gapless` levels: templates
    test for a key's presence."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = value.tolist()
    if depth < DEEPEST and isinstance(value, Mapping):
        kept = {key: v for key, v in value.items() if v is not None or depth >= gapless}
        return {key: _plain(item, gapless, depth + 1) for key, item in kept.items()}
    if depth < DEEPEST and isinstance(value, list | tuple):
        return [_plain(item, gapless, depth + 1) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) and value.ndim == 1 else value


def _turns(message: Message, skipped: list[Skipped]) -> Iterator[Message]:
    """One message, after a message of its own for each tool's result among its parts."""
    role = _role(message) or str(first_of(message, ("role", "from"), "user"))
    content = first_of(message, _CONTENT_KEYS, "")
    calls = _listed(first_of(message, ("tool_calls", "function_call"), []))
    if _is_item(message):
        role, content, message = "assistant", [message], {}
    elif role == _CALLER:
        role = "assistant"
        if all(map(_call, listed := _listed(content))):
            content, calls = "", calls + listed
        elif not calls:
            skipped.append(Skipped("tool calls that are not JSON, and were read as replies"))
    elif role == "tool":
        content = _returned(content)

    texts, thoughts, results = [], [], []
    for part in _parts(content):
        if (kind := _kind(part)) in _CALLS:
            calls.append(part)
        elif kind in _RESULTS:
            results.append(_result(part.get(kind, part), skipped))
        elif kind in _THOUGHTS or (kind == "text" and part.get("thought")):
            thoughts.append(text_in(first_of(part, ("thinking", "text", "summary"), ""), skipped))
        else:
            texts.append(text_in(part, skipped))
    media = [item for key in _MEDIA for item in _parts(message.get(key, []))]
    skipped.append(Skipped(_NOT_TEXT, len(media)))
    read = [call for call in map(_call, calls) if call]
    skipped.append(Skipped("tool calls without a name", len(calls) - len(read)))

    known = (*_SPEAKER_KEYS, *_CONTENT_KEYS, *_MEDIA, "tool_calls", "function_call")
    turn = {"role": role, "content": "\n".join(filter(None, texts))}
    turn |= {key: value for key, value in message.items() if key not in known}
    turn |= {_THOUGHT_KEY: "\n".join(thoughts)} if thoughts else {}
    yield from results
    if turn["content"] or read or not results:
        yield turn | {"tool_calls": read} if read else turn


def _parts(content: object) -> list[Any]:
    return content if isinstance(content, list) else [content]


def _returned(value: object) -> object:
    """A tool returns a text, a list of parts, or data, which a model is shown as JSON."""
    is_parts = isinstance(value, list) and any(map(_kind, value))
    return value if is_parts or isinstance(value, str) else as_json(value)


def _listed(value: object) -> list[Any]:
    return [decoded(item) for item in _parts(decoded(value)) if item != ""]


def _kind(part: object) -> str | None:
    """None for a part that is plain data, such as a string or a row that a tool returned."""
    if not isinstance(part, Mapping):
        return None
    if (named := part.get("type")) in _KINDS:
        return named
    if isinstance(part.get("text"), str):
        return "text"
    return next((key for key in _KINDS if isinstance(part.get(key), Mapping | bytes)), None)


def text_in(content: object, skipped: list[Skipped]) -> str:
    """Of content or one part of it. Adds whatever is not text to `skipped`."""
    texts = []
    for part in _parts(content):
        if isinstance(part, str):
            texts.append(part)
        elif isinstance(part, Mapping) and isinstance(part.get("text"), str):
            texts.append(part["text"])
        elif isinstance(part, Mapping) and (part.get("type") or part.keys() & _MEDIA):
            skipped.append(Skipped(_NOT_TEXT))
        else:
            texts.append(as_json(part))
    return "\n".join(texts)


def _call(given: object) -> Message | None:
    if not isinstance(given, Mapping):
        return None
    wrapped = (given[key] for key in ("function", *_CALLS) if isinstance(given.get(key), Mapping))
    inner = next(wrapped, given)
    if not isinstance(name := first_of(inner, ("name", "toolName")), str):
        return None
    arguments = decoded(first_of(inner, ("arguments", "args", "input", "parameters"), ""))
    function = {"name": name, "arguments": {} if arguments == "" else arguments}
    number = first_of({**inner, **given}, _ID_KEYS)
    return ({} if number is None else {"id": number}) | {"type": "function", "function": function}


def _result(part: Any, skipped: list[Skipped]) -> Message:
    if not isinstance(part, Mapping):
        part = {"content": part}
    value = first_of(part, ("content", "output", "response", "result"), "")
    text = text_in(_returned(value), skipped)
    labels = {"tool_call_id": first_of(part, _ID_KEYS), "name": part.get("name")}
    return {"role": "tool", "content": text} | {k: v for k, v in labels.items() if v is not None}


def standard_tools(given: object) -> list[object]:
    """Each function's schema, inside `{"type": "function", "function": ...}`."""
    tools: list[object] = []
    for tool in _listed(_plain(given, DEEPEST) if given is not None else []):
        declared = ("functionDeclarations", "function_declarations")
        for entry in (
            _parts(first_of(tool, declared, tool)) if isinstance(tool, Mapping) else [tool]
        ):
            if isinstance(entry, Mapping) and "name" in entry and "function" not in entry:
                renamed = {"input_schema": "parameters"}
                schema = {renamed.get(key, key): v for key, v in entry.items() if key != "type"}
                entry = {"type": "function", "function": schema}
            if isinstance(entry, Mapping) or callable(entry):
                tools.append(entry)
    return tools
