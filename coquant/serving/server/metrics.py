"""What `/metrics` tells Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.types import Scope

from coquant.serving.engine.jobs import Job
from coquant.serving.engine.scheduler import Engine

_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
_ROUTES = {"/v1/chat/completions", "/v1/completions", "/v1/embeddings", "/v1/models", "/health"}


class Metrics:
    def __init__(self, engine: Engine | None) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.requests = Counter(
            "coquant_requests", "Requests answered.", ["route", "status"], registry=self.registry
        )
        self.prompt_tokens = self._counter("prompt_tokens", "Tokens of prompts, cached or read.")
        self.cached_tokens = self._counter("cached_tokens", "Tokens of prompts that were cached.")
        self.generated_tokens = self._counter("generated_tokens", "Tokens of replies.")
        self.first_token = Histogram(
            "coquant_time_to_first_token_seconds",
            "From a request's place in the queue to its first token.",
            buckets=_SECONDS,
            registry=self.registry,
        )
        if engine is None:
            return
        gauges = {
            "running_sequences": ("Sequences being read or written.", lambda: engine.running),
            "waiting_sequences": ("Sequences in the queue.", engine.waiting.qsize),
            "prefix_cache_bytes": ("Memory of cached prefixes.", lambda: engine.prefixes.nbytes),
        }
        for name, (meaning, read) in gauges.items():
            Gauge(f"coquant_{name}", meaning, registry=self.registry).set_function(read)

    def _counter(self, name: str, meaning: str) -> Counter:
        return Counter(f"coquant_{name}", meaning, registry=self.registry)

    def count_request(self, scope: Scope, status: int) -> None:
        """Clients choose the paths, and each label takes memory for good."""
        self.requests.labels(scope["path"] if scope["path"] in _ROUTES else "other", status).inc()

    def count_job(self, job: Job, submitted: float) -> None:
        if job.first_token_time is not None:
            self.first_token.observe(job.first_token_time - submitted)
        self.prompt_tokens.inc(len(job.prompt))
        self.cached_tokens.inc(job.cached_tokens)
        self.generated_tokens.inc(len(job.tokens))
