"""A conversation as the text that the model is shown."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from transformers import PreTrainedTokenizerBase

from coquant.data.messages import (
    Message,
    as_json,
    first_of,
    standard_messages,
    standard_tools,
    text_in,
)
from coquant.data.skipping import Skipped

SYSTEM_KEYS = ("system", "system_prompt", "systemInstruction", "system_instruction", "instructions")
TOOL_KEYS = ("tools", "functions")


class Chat(NamedTuple):
    messages: list[Message]
    tools: list[object]
    system: str  # a system prompt that was kept beside the messages
    skipped: list[Skipped]  # images and the like, which the messages could not hold


def chat_of(given: Sequence[Message], row: Mapping[Any, Any] | None = None) -> Chat:
    """`row` is what holds the messages, and perhaps their tools and system prompt."""
    messages, skipped = standard_messages(given)
    system = first_of(row or {}, SYSTEM_KEYS)
    if isinstance(system, Mapping):
        system = system.get("parts")
    if not isinstance(system, str | list) or messages[0]["role"] == "system":
        system = ""
    tools = standard_tools(first_of(row or {}, TOOL_KEYS))
    return Chat(messages, tools, text_in(system, skipped).strip(), skipped)


def render(chat: Chat, tokenizer: PreTrainedTokenizerBase) -> tuple[str, list[Skipped]]:
    """Also returns what the text does not show."""
    if not getattr(tokenizer, "chat_template", None):
        tools = [f"tools: {as_json(chat.tools)}"] if chat.tools else []
        return "\n".join([*tools, *map(_plainly, with_system(chat))]), chat.skipped

    def text_of(messages: list[Message], tools: list[object]) -> str:
        return tokenizer.apply_chat_template(messages, tools=tools or None, tokenize=False)

    errors = []
    for messages in _spellings(chat):
        if "developer" not in str(tokenizer.chat_template):  # OpenAI's newer word for "system"
            messages = [m | {"role": "system"} if m["role"] == "developer" else m for m in messages]
        try:
            text = text_of(messages, chat.tools)
        except Exception as error:  # templates raise their own kinds
            errors.append(error)
            continue
        if _is_written_out(messages[0]["content"], text, tokenizer.bos_token):
            return "".join(message["content"] for message in messages), chat.skipped
        if not _shows_python(text, messages):
            return text, [*chat.skipped, *_unwritten(text, messages, chat.tools, text_of)]
    raise ValueError(f"The model's chat template refuses a conversation: {errors[0]}")


def with_system(chat: Chat) -> list[Message]:
    opening = [{"role": "system", "content": chat.system}] if chat.system else []
    return [*opening, *chat.messages]


def _spellings(chat: Chat) -> Iterator[list[Message]]:
    """The usual one first. Some templates take no system message, and some want a call's arguments
    as JSON text."""
    first, *rest = chat.messages
    folded = [first | {"content": f"{chat.system}\n\n{first['content']}"}, *rest]
    for messages in (with_system(chat), folded) if chat.system else (chat.messages,):
        yield messages
        yield list(map(_with_text_arguments, messages))


def _with_text_arguments(message: Message) -> Message:
    def spelled(function: Message) -> Message:
        arguments = function["arguments"]
        return (
            function if isinstance(arguments, str) else function | {"arguments": as_json(arguments)}
        )

    calls = [
        call | {"function": spelled(call["function"])} for call in message.get("tool_calls", ())
    ]
    return message | {"tool_calls": calls} if calls else message


def _is_written_out(prompt: str, text: str, start_token: str | None) -> bool:
    """Whether a prompt had been through the template before, and so opens as `text` does."""
    opening = text.partition(prompt)[0].strip() if prompt.strip() else ""
    return any(mark and prompt.startswith(mark) for mark in (start_token, opening))


def _shows_python(text: str, messages: list[Message]) -> bool:
    """A template that expects JSON text prints a dictionary as Python does."""
    given = (c["function"]["arguments"] for m in messages for c in m.get("tool_calls", ()))
    return any(value and isinstance(value, dict) and str(value) in text for value in given)


def _unwritten(
    text: str,
    messages: list[Message],
    tools: list[object],
    text_of: Callable[[list[Message], list[object]], str],
) -> Iterator[Skipped]:
    """A template ignores whatever makes no difference to its text."""
    calls = sum(len(message.get("tool_calls", ())) for message in messages)
    results = sum(message["role"] == "tool" for message in messages)
    no_calls = [{key: v for key, v in m.items() if key != "tool_calls"} for m in messages]
    other_results = [
        m | {"content": f"{m['content']}?"} if m["role"] == "tool" else m for m in messages
    ]
    for what, amount, changed in (
        ("tool calls", calls, (no_calls, tools)),
        ("tool results", results, (other_results, tools)),
        ("tool definitions", len(tools), (messages, [])),
    ):
        try:
            is_ignored = amount and text_of(*changed) == text
        except Exception:  # then the template does look at it
            continue
        if is_ignored:
            yield Skipped(f"{what} that the model's chat template does not write", amount)


def _plainly(message: Message) -> str:
    calls = as_json(message["tool_calls"]) if message.get("tool_calls") else ""
    return f"{message['role']}: {message['content']}{calls}"
