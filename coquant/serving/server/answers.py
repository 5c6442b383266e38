"""transformers' answers, as OpenAI's clients expect them: without the stop string, and with a
last event that ends a stream."""

import json
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import cast

from fastapi.responses import JSONResponse, Response, StreamingResponse

from coquant.serving.text import StopFilter

_EVENT = "data: "


def cut_at_stop(response: Response, stops: Sequence[str]) -> Response:
    if isinstance(response, StreamingResponse):
        events = cast(AsyncGenerator[str], response.body_iterator)
        response.body_iterator = _cut_events(events, StopFilter(stops))
        return response
    answer = json.loads(bytes(response.body))
    _cut_choice(answer["choices"][0], StopFilter(stops))
    return JSONResponse(answer)


async def _cut_events(events: AsyncGenerator[str], stop: StopFilter) -> AsyncGenerator[str]:
    async with aclosing(events):  # closing it is what cancels the work
        async for several in events:
            for event in several.split("\n\n")[:-1]:
                chunk = json.loads(event.removeprefix(_EVENT))
                for choice in chunk.get("choices", ()):
                    _cut_choice(choice, stop)
                yield f"{_EVENT}{json.dumps(chunk)}\n\n"
    yield f"{_EVENT}[DONE]\n\n"


def _cut_choice(choice: dict, stop: StopFilter) -> None:
    """A completion has its text in the choice, and a chat in the choice's message or delta."""
    key = "text" if "text" in choice else "content"
    holder = choice.get("message", choice.get("delta", choice))
    text = stop.feed(holder.get(key) or "")
    if choice.setdefault("finish_reason", None):
        text += stop.finish()
        if stop.stopped:
            choice["finish_reason"] = "stop"
    if text or holder.get(key):
        holder[key] = text
