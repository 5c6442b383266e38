"""The server's life: its socket, its two threads, and its stop."""

import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from coquant.serving.server.app import Policy, Routes, build_app

GRACE_SECONDS = 5  # for the requests that are under way at a stop
_PATIENCE = 0.1  # seconds between looks at the other thread


def listen(host: str, port: int) -> socket.socket:
    """Before the model loads, so that a taken port fails at once."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise OSError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Change --host or --port."
        ) from None
    # Connections inherit it. Without it, each answer's second write waits 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class Server:
    def __init__(self, routes: Routes, policy: Policy) -> None:
        self.name = routes.name
        self.engine = routes.generator.engine if routes.generator else None
        config = uvicorn.Config(
            build_app(routes, policy),
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=2 * GRACE_SECONDS,
        )
        self.http = uvicorn.Server(config)
        self.deadline = threading.Timer(GRACE_SECONDS, self._end_replies)
        self.deadline.daemon = True

    def run(self, listener: socket.socket) -> None:
        """Until it is stopped. The model stays on the thread that loaded it: a second thread would
        start a second OpenMP team, and with two, neither waits for work as eagerly."""
        host, port = listener.getsockname()[:2]
        address = f"[{host}]" if ":" in host else host
        http = threading.Thread(target=self.http.run, args=[[listener]], name="coquant-http")
        with self._stopped_by_signals():
            http.start()
            print(f"Serving {self.name} at http://{address}:{port}/v1", file=sys.stderr, flush=True)
            try:
                while http.is_alive():
                    if self.engine is None:
                        time.sleep(_PATIENCE)
                    else:
                        self.engine.turn(_PATIENCE)
            finally:
                self.http.should_exit = self.http.force_exit = True
                self.deadline.cancel()
                http.join()

    def stop(self, *_: object) -> None:
        """Takes no more connections, and lets the replies end. A second call ends them at once."""
        if self.http.should_exit:
            self._end_replies()
        else:
            self.http.should_exit = True
            self.deadline.start()

    def _end_replies(self) -> None:
        if self.engine is not None:
            self.engine.close()

    @contextmanager
    def _stopped_by_signals(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()  # only it gets signals
        numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
        before = {number: signal.signal(number, self.stop) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
