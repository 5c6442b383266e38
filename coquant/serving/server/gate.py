"""What every request passes before a route sees it: the key, a place in the queue, and the limit on
its size. The gate also ends the work of a client that has left."""

import asyncio
import hmac
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from coquant.serving.server.errors import Refusal

UPLOAD_SECONDS = 60  # a body that never arrives must not keep its place
DISCARD_SECONDS = 10


class Gate:
    """A route finds the body in `request.state.body`. `request.state.over` is set once nobody
    waits for the answer."""

    def __init__(
        self,
        app: ASGIApp,
        api_key: str | None,
        most_bytes: int,
        most_requests: int,
        count: Callable[[Scope, int], None],
    ) -> None:
        self.app = app
        self.api_key = api_key
        self.most_bytes = most_bytes
        self.most_requests = most_requests
        self.count = count
        self.requests = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        request.state.more_body = True
        name = request.headers.get("x-request-id") or str(uuid.uuid4())

        async def send_named(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message)["x-request-id"] = name
                self.count(scope, message["status"])
            await send(message)

        try:
            self._check_key(request)
            if request.method == "POST":
                await self._admit(request, send_named)
            else:
                await self.app(scope, receive, send_named)
        except Refusal as refusal:
            await _refuse(refusal, request, send_named)
        except ClientDisconnect:
            pass

    def _check_key(self, request: Request) -> None:
        if self.api_key is None or request.scope["path"] == "/health":
            return
        scheme, _, key = request.headers.get("authorization", "").partition(" ")
        is_right = hmac.compare_digest(key.strip().encode("latin-1"), self.api_key.encode())
        if scheme.lower() != "bearer" or not is_right:
            message = "The API key is missing or wrong; send it as 'Authorization: Bearer KEY'."
            raise Refusal(401, message, "invalid_api_key")

    async def _admit(self, request: Request, send: Send) -> None:
        self._check_size(int(request.headers.get("content-length", 0)))
        if self.requests >= self.most_requests:
            message = f"The server already has {self.requests} requests; try again shortly."
            raise Refusal(429, message, "queue_full")
        self.requests += 1
        request.state.over = threading.Event()
        try:
            request.state.body = await self._read(request)
            await self._answer_while_wanted(request, send)
        finally:
            request.state.over.set()
            self.requests -= 1

    async def _read(self, request: Request) -> bytearray:
        body = bytearray()
        try:
            async with asyncio.timeout(UPLOAD_SECONDS):
                while request.state.more_body:
                    body += await _next_chunk(request)
                    self._check_size(len(body))
        except TimeoutError:
            raise Refusal(408, f"The body took over {UPLOAD_SECONDS} seconds to arrive.") from None
        return body

    def _check_size(self, size: int) -> None:
        if size > self.most_bytes:
            message = (
                f"The request's body is over this server's limit of {self.most_bytes:,} bytes. "
                "Shorten it, or start the server with a larger --max-body-mb."
            )
            raise Refusal(413, message, "request_too_large")

    async def _answer_while_wanted(self, request: Request, send: Send) -> None:
        """After the body, the next message says that the client has left or has its answer."""
        left = asyncio.ensure_future(request.receive())
        answer = asyncio.ensure_future(self.app(request.scope, lambda: asyncio.shield(left), send))
        try:
            await asyncio.wait([left, answer], return_when=asyncio.FIRST_COMPLETED)
            if answer.done():
                answer.result()
        finally:
            left.cancel()
            answer.cancel()


async def _next_chunk(request: Request) -> bytes:
    message = await request.receive()
    if message["type"] == "http.disconnect":
        raise ClientDisconnect
    request.state.more_body = message.get("more_body", False)
    return message.get("body", b"")


async def _refuse(refusal: Refusal, request: Request, send: Send) -> None:
    """The answer goes out at once, and the rest of the body is then thrown away. Many clients read
    nothing until they have sent it all, and would see a broken connection instead."""
    response = refusal.response()
    await send(
        {"type": "http.response.start", "status": refusal.status, "headers": response.raw_headers}
    )
    await send({"type": "http.response.body", "body": response.body, "more_body": True})
    with suppress(TimeoutError, ClientDisconnect):
        async with asyncio.timeout(DISCARD_SECONDS):
            while request.state.more_body:
                await _next_chunk(request)
    await send({"type": "http.response.body"})
