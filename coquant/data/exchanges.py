"""Rows that keep a prompt and its replies in separate columns: Alpaca's, prompts with completions,
preference pairs, and logs of requests with their responses."""

from collections.abc import Mapping
from typing import Any

from coquant.data.chats import Chat, chat_of
from coquant.data.messages import Message, decoded, is_chat
from coquant.data.skipping import Skipped

CHAT_COLUMNS = ("messages", "conversations", "conversation", "chat")
TEXT_COLUMNS = ("text", "content")
# Those that a row fills are joined in this order.
_PROMPTS = (
    "instruction",
    "prompt",
    "question",
    "query",
    "input",
    "context",
    "request",
    *CHAT_COLUMNS,
)
_PAIR = ("chosen", "rejected")
_REPLIES = ("output", "completion", "response", *_PAIR)

Side = str | list[Message]


def normal_name(name: object) -> str:
    return str(name).strip().lower()


def with_exchange(row: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """The row, with a document for each reply under `messages` in place of those columns. A row
    that has no such columns, or has its text or tokens already, is returned as it is."""
    cells = {normal_name(key): value for key, value in row.items()}
    texts = (cells.get(name) for name in TEXT_COLUMNS)
    has_text = any(isinstance(text, str) and len(text.split(maxsplit=1)) > 1 for text in texts)
    if not cells.keys() & _REPLIES or "input_ids" in cells or has_text:
        return row
    prompts = {name: side for name in _PROMPTS if (side := _side(cells.get(name)))}
    chats = [name for name, side in prompts.items() if isinstance(side, list)]
    prompts = {chats[0]: prompts[chats[0]]} if chats else prompts
    replies = [side for name in _REPLIES if (side := _side(cells.get(name)))]
    if isinstance(request := cells.get("request"), Mapping):
        cells |= request  # for its tools
    if prompts and replies:
        found = [_document(prompts, reply, cells) for reply in replies]
    elif all(_side(cells.get(name)) for name in _PAIR):  # each holds the prompt too
        found = [reply if isinstance(reply, str) else chat_of(reply, cells) for reply in replies]
    else:
        return row
    used = (*prompts, *chats, *_REPLIES, "history")
    return {key: v for key, v in row.items() if normal_name(key) not in used} | {"messages": found}


def _side(cell: Any) -> Side:
    """A text or messages; empty if the cell holds neither."""
    value = decoded(cell.tolist() if hasattr(cell, "tolist") else cell)
    if isinstance(value, Mapping):  # a request, a response, or one message
        choices = value.get("choices")
        choice = choices[0] if isinstance(choices, list) and choices else None
        value = value.get("messages") or [
            choice.get("message") if isinstance(choice, Mapping) else value
        ]
    if is_chat(value):
        return list(value)
    return cell if isinstance(cell, str) and cell.strip() else ""


def _document(prompts: dict[str, Side], reply: Side, cells: dict[str, Any]) -> str | Chat:
    if isinstance(reply, list) and chat_of(reply).messages[0]["role"] in ("system", "user"):
        return chat_of(reply, cells)  # the whole conversation
    start = prompts.get("prompt") if len(prompts) == 1 else None
    if (
        isinstance(start, str)
        and isinstance(reply, str)
        and (start[-1].isspace() or reply[0].isspace())
    ):
        return start + reply  # the space says that one text was cut in two
    asked = next((side for side in prompts.values() if isinstance(side, list)), None)
    if asked is None:
        texts = dict.fromkeys(map(str, prompts.values()))
        asked = [*_history(cells.get("history")), {"role": "user", "content": "\n\n".join(texts)}]
    answer = [{"role": "assistant", "content": reply}] if isinstance(reply, str) else reply
    chat = chat_of(asked, cells)
    rest = chat_of(answer)
    if chat.messages[-1]["role"] == "assistant":  # it has its reply already
        others = Skipped("replies beside finished chats", int(chat.messages[-1:] != rest.messages))
        return chat._replace(skipped=[*chat.skipped, others])
    return chat._replace(
        messages=chat.messages + rest.messages, skipped=chat.skipped + rest.skipped
    )


def _history(cell: Any) -> list[Message]:
    """Earlier turns, as messages or as pairs of a prompt and its reply."""
    if isinstance(side := _side(cell), list):
        return side
    pairs = decoded(cell.tolist() if hasattr(cell, "tolist") else cell)
    return [
        {"role": role, "content": text}
        for pair in (pairs if isinstance(pairs, list) else ())
        if hasattr(pair, "__iter__") and not isinstance(pair, str | Mapping)
        for role, text in zip(("user", "assistant"), pair, strict=False)
    ]
