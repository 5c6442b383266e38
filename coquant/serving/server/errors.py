"""Errors in OpenAI's form."""

import logging

from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from coquant.serving.engine.scheduler import Stopping

_TYPES = {401: "authentication_error", 429: "rate_limit_error"}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}
_log = logging.getLogger(__name__)


class Refusal(Exception):
    def __init__(
        self, status: int, message: str, code: str | None = None, param: str | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        kind = "server_error" if status >= 500 else _TYPES.get(status, "invalid_request_error")
        self.body = {"error": {"message": message, "type": kind, "param": param, "code": code}}

    @classmethod
    def of(cls, error: Exception) -> "Refusal":
        """A `ValueError` is the request's fault, and anything unforeseen is ours."""
        if isinstance(error, Refusal):
            return error
        if isinstance(error, HTTPException):
            return cls(error.status_code, f"{error.detail}: this server has no such route.")
        if isinstance(error, Stopping):
            return cls(503, "The server is stopping; try again when it is back.")
        if isinstance(error, ValueError):
            return cls(400, str(error).encode(errors="replace").decode())
        _log.error("A request failed.", exc_info=error)
        return cls(500, f"The model failed with {type(error).__name__}; the server's log has more.")

    def response(self) -> JSONResponse:
        return JSONResponse(self.body, self.status, _HEADERS.get(self.status))
