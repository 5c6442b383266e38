"""The routes, and the loop that serves them."""

import socket
import sys
from collections.abc import Callable

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from jinja2 import TemplateError
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers.cli.serving.chat_completion import ChatCompletionHandler
from transformers.cli.serving.completion import CompletionHandler
from transformers.cli.serving.server import build_server
from transformers.cli.serving.utils import BaseHandler, GenerationState, ModelNotServedError

from coquant.serving.server import requests
from coquant.serving.server.answers import cut_at_stop
from coquant.serving.server.engine import Loader, Manager

# The others load and unload models, or serve audio.
ROUTES = ("/v1/chat/completions", "/v1/completions", "/v1/models", "/health")


class Checked:
    """One of transformers' handlers, with requests checked before it and answers cut after it."""

    def __init__(self, handler: BaseHandler, schema: type[requests.Request]) -> None:
        self.handler = handler
        self.schema = schema

    async def handle_request(self, body: requests.Body, request_id: str) -> Response:
        request = requests.parse(body, self.schema)
        engine = self.handler.model_manager.get_engine(request.model)
        passed = request.for_transformers(body, bool(engine.generation_config.do_sample))
        try:
            response = await self.handler.handle_request(passed, request_id)
        except (TemplateError, TypeError) as error:
            raise ValueError(f"The model's tokenizer or template refuses this: {error}") from None
        return cut_at_stop(response, request.stops)


def build_app(manager: Manager) -> FastAPI:
    state = manager.generation_state
    app = build_server(
        manager,
        chat_handler=Checked(ChatCompletionHandler(manager, state), requests.ChatRequest),
        completion_handler=Checked(CompletionHandler(manager, state), requests.CompletionRequest),
        response_handler=None,
        transcription_handler=None,
        systemone_handler=None,
    )
    app.router.routes = [route for route in app.router.routes if route.path in ROUTES]
    for kind in (ValueError, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    return app


def _refuse(request: Request, error: Exception) -> JSONResponse:
    message = str(error).replace(" (`--max-model-len`)", "")  # not one of our flags
    if isinstance(error, RequestValidationError):
        message = "The request's body must be a JSON object, sent as application/json."
    return JSONResponse(
        {"error": {"message": message, "type": "invalid_request_error"}},
        status_code=404 if isinstance(error, ModelNotServedError) else 400,
    )


def serve(
    name: str,
    open_model: Callable[[], PreTrainedModel],
    open_tokenizer: Callable[[], PreTrainedTokenizerBase],
    host: str,
    port: int,
) -> None:
    """Until it is stopped. The two functions are pickled, and called in the model's process."""
    with _listen(host, port) as listener:
        try:
            manager = Manager(
                Loader(open_model, open_tokenizer), GenerationState(), force_model=name
            )
        except RuntimeError as error:  # what any error in the model's process arrives as
            raise ValueError(f"{name} could not be loaded. {error}") from None

        async def stop_with_the_model() -> None:
            server.should_exit |= manager.is_dead

        config = uvicorn.Config(
            build_app(manager),
            callback_notify=stop_with_the_model,
            timeout_notify=1,
            timeout_graceful_shutdown=5,
        )
        server = uvicorn.Server(config)
        address = f"[{host}]" if ":" in host else host
        print(f"Serving {name} at http://{address}:{listener.getsockname()[1]}/v1", file=sys.stderr)
        server.run([listener])
    if manager.is_dead:
        raise ChildProcessError("The model's process died, so the server has stopped.")


def _listen(host: str, port: int) -> socket.socket:
    """Before the model loads, so that a taken port fails at once."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        raise OSError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Change --host or --port."
        ) from None
