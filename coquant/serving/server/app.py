"""The routes."""

import asyncio
import base64
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, Response, StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from coquant.serving.engine.jobs import Job, Update
from coquant.serving.engine.scheduler import Engine
from coquant.serving.server import requests
from coquant.serving.server.answers import Answer, ChatChoice, Json, TextChoice, Updates
from coquant.serving.server.embeddings import Embedder
from coquant.serving.server.errors import Refusal
from coquant.serving.server.gate import Gate
from coquant.serving.server.metrics import Metrics
from coquant.serving.server.ordering import Orders


@dataclass(frozen=True)
class Policy:
    """Who may ask, and how much."""

    api_key: str | None
    allowed_origins: Sequence[str]
    most_body_bytes: int
    most_waiting: int  # requests, beyond those that run


@dataclass(frozen=True)
class Generator:
    orders: Orders
    engine: Engine


class Routes:
    """Tokenizing and the like go to other threads, so that this one always answers."""

    def __init__(self, name: str, generator: Generator | None, embedder: Embedder | None) -> None:
        self.name = name
        self.generator = generator
        self.embedder = embedder
        self.metrics = Metrics(generator.engine if generator else None)
        self.created = int(time.time())
        self.embedding_thread = ThreadPoolExecutor(1, "coquant-embedding")

    async def health(self) -> Response:
        return JSONResponse({"status": "ok"})

    async def read_metrics(self) -> Response:
        return Response(generate_latest(self.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    async def models(self) -> Response:
        return JSONResponse({"object": "list", "data": [self._card()]})

    async def model(self, name: str) -> Response:
        self._check_name(name)
        return JSONResponse(self._card())

    async def chat(self, http: Request) -> Response:
        request = await self._parse(http, requests.ChatRequest)
        orders = self._generator().orders
        jobs = await asyncio.to_thread(orders.chat, request)
        return await self._answer(http, request, [ChatChoice(j, orders.vocabulary) for j in jobs])

    async def completion(self, http: Request) -> Response:
        request = await self._parse(http, requests.CompletionRequest)
        orders = self._generator().orders
        jobs = await asyncio.to_thread(orders.completion, request)
        echoes = [p if request.echo else None for p in request.prompt for _ in range(request.n)]
        choices = [TextChoice(j, orders.vocabulary, e) for j, e in zip(jobs, echoes, strict=True)]
        return await self._answer(http, request, choices)

    async def embeddings(self, http: Request) -> Response:
        request = await self._parse(http, requests.EmbeddingRequest)
        if (embedder := self.embedder) is None:
            raise ValueError(f"{self.name} writes text, and is no embedding model.")
        texts = await asyncio.to_thread(list, map(embedder.tokens, request.input))
        data = []
        for index, tokens in enumerate(texts):
            work = self.embedding_thread.submit(embedder.embed, tokens, request.dimensions)
            vector = (await asyncio.wrap_future(work)).numpy().astype("<f4")
            is_text = request.encoding_format == "base64"
            values = base64.b64encode(vector.tobytes()).decode() if is_text else vector.tolist()
            data.append({"object": "embedding", "index": index, "embedding": values})
        count = sum(map(len, texts))
        self.metrics.prompt_tokens.inc(count)
        usage = {"prompt_tokens": count, "total_tokens": count}
        return JSONResponse({"object": "list", "data": data, "model": self.name, "usage": usage})

    def _card(self) -> Json:
        return {"id": self.name, "object": "model", "created": self.created, "owned_by": "local"}

    def _check_name(self, name: str | None) -> None:
        if name and name != self.name:
            message = f"This server has only the model {self.name!r}, not {name[:200]!r}."
            raise Refusal(404, message, "model_not_found", "model")

    def _generator(self) -> Generator:
        if self.generator is None:
            raise ValueError(f"{self.name} writes no text; it serves /v1/embeddings.")
        return self.generator

    async def _parse(self, http: Request, schema: type[requests.Parsed]) -> requests.Parsed:
        content_type = http.headers.get("content-type", "").lower()
        request = await asyncio.to_thread(requests.parse, http.state.body, content_type, schema)
        self._check_name(request.model)
        return request

    async def _answer(
        self,
        http: Request,
        request: requests.GenerationRequest,
        choices: Sequence[ChatChoice | TextChoice],
    ) -> Response:
        answer = Answer(self.name, choices, request.n)
        updates = self._run(answer.jobs, request.stream, http.state.over.is_set)
        if request.stream:
            events = answer.events(updates, request.stream_options.include_usage)
            headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
            return StreamingResponse(events, headers=headers, media_type="text/event-stream")
        collected = {index: news async for index, news in updates}
        return await asyncio.to_thread(lambda: JSONResponse(answer.whole(collected)))

    async def _run(self, jobs: list[Job], streams: bool, is_over: Callable[[], bool]) -> Updates:
        """Unless it `streams`, a job's updates come all at once, which spares the model's cores.
        A request has at most one batch of jobs in the queue, so that others get their turns."""
        engine = self._generator().engine
        loop = asyncio.get_running_loop()
        arrived: asyncio.Queue[tuple[int, list[Update] | Exception]] = asyncio.Queue()
        started = time.monotonic()

        def send(index: int, held: list[Update], news: Update | Exception) -> None:
            if isinstance(news, Exception):
                loop.call_soon_threadsafe(arrived.put_nowait, (index, news))
                return
            held.append(news)
            if streams or news.finish:
                loop.call_soon_threadsafe(arrived.put_nowait, (index, held.copy()))
                held.clear()

        for index, job in enumerate(jobs):
            job.send = partial(send, index, [])
            job.is_abandoned = is_over
        unsent = jobs[: engine.parallel - 1 : -1]
        for job in jobs[: engine.parallel]:
            engine.submit(job)
        unfinished = len(jobs)
        while unfinished:
            index, news = await arrived.get()
            if isinstance(news, Exception):
                raise news
            if news[-1].finish:
                unfinished -= 1
                self.metrics.count_job(jobs[index], started)
                if unsent:
                    engine.submit(unsent.pop())
            yield index, news


def build_app(routes: Routes, policy: Policy) -> ASGIApp:
    api = FastAPI(openapi_url=None)
    api.get("/health")(routes.health)
    api.get("/metrics")(routes.read_metrics)
    api.api_route("/v1/models", methods=["GET", "OPTIONS"])(routes.models)
    api.get("/v1/models/{name:path}")(routes.model)
    api.post("/v1/chat/completions")(_with_errors(routes.chat))
    api.post("/v1/completions")(_with_errors(routes.completion))
    api.post("/v1/embeddings")(_with_errors(routes.embeddings))
    for kind in (Refusal, HTTPException):
        api.add_exception_handler(kind, _refuse)
    running = routes.generator.engine.parallel if routes.generator else 1
    most_requests = running + policy.most_waiting
    count = routes.metrics.count_request
    gate = Gate(api, policy.api_key, policy.most_body_bytes, most_requests, count)
    if not policy.allowed_origins:
        return gate
    return CORSMiddleware(gate, policy.allowed_origins, allow_methods=["*"], allow_headers=["*"])


def _with_errors(
    route: Callable[[Request], Awaitable[Response]],
) -> Callable[[Request], Awaitable[Response]]:
    async def answer(http: Request) -> Response:
        try:
            return await route(http)
        except Exception as error:
            return await _refuse(http, error)

    return answer


async def _refuse(_: Request, error: Exception) -> Response:
    return Refusal.of(error).response()
