"""What a request may hold. transformers' handlers trust a request's types, ignore the fields that
they do not serve, and pass `generation_config` on to `generate` unread; none of that gets past."""

import json
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator

from coquant.serving.sampling import Sampling

Body = dict[str, JsonValue]
Count = Annotated[int, Field(ge=1)]
Stop = Annotated[str, Field(min_length=1, max_length=1000)]
TokenId = Annotated[str, Field(pattern=r"^[0-9]{1,9}$")]
Bias = Annotated[float, Field(ge=-100, le=100)]


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="ignore")


class Text(_Part):
    type: Literal["text"]
    text: str


class Function(_Part):
    name: str
    arguments: str


class ToolCall(_Part):
    id: str | None = None
    type: Literal["function"] = "function"
    function: Function


class Message(_Part):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: str | list[Text] | None = None
    tool_calls: list[ToolCall] | None = None
    tool_call_id: str | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.content is None and not self.tool_calls:
            raise ValueError("a message needs content")
        return self


class StreamOptions(_Part):
    include_usage: bool | None = None


class Request(_Part):
    model_config = ConfigDict(extra="forbid")
    default_max_tokens: ClassVar[int | None] = None  # None: until the model's last position
    passed_on: ClassVar[tuple[str, ...]]  # the fields that transformers' handler reads itself

    model: str | None = None
    stream: bool | None = None
    stream_options: StreamOptions | None = None
    max_tokens: Count | None = None
    stop: Stop | Annotated[list[Stop], Field(max_length=64)] | None = None
    seed: Annotated[int, Field(ge=-(2**63), lt=2**63)] | None = None
    temperature: Annotated[float, Field(ge=0, le=2)] | None = None
    top_p: Annotated[float, Field(ge=0, le=1)] | None = None
    top_k: Annotated[int, Field(ge=0)] | None = None
    min_p: Annotated[float, Field(ge=0, le=1)] | None = None
    repetition_penalty: Annotated[float, Field(ge=0.01, le=100)] | None = None
    # transformers turns it into a repetition penalty of one more, which has to be positive.
    frequency_penalty: Annotated[float, Field(gt=-1, le=2)] | None = None
    user: str | None = None
    # Clients send these unasked. Only the value that asks for nothing is accepted.
    n: Literal[1] | None = None
    presence_penalty: Annotated[float, Field(ge=0, le=0)] | None = None

    @property
    def stops(self) -> list[str]:
        return [self.stop] if isinstance(self.stop, str) else self.stop or []

    @property
    def reply_tokens(self) -> int | None:
        return self.max_tokens or self.default_max_tokens

    def for_transformers(self, body: Body, samples_by_default: bool) -> Body:
        sampling = Sampling(
            self.temperature, self.top_p, self.top_k, self.min_p, self.repetition_penalty
        )
        settings = {
            **dict.fromkeys(("temperature", "top_p", "top_k")),  # or greedy requests get warnings
            **sampling.options(samples_by_default),
            "max_new_tokens": self.reply_tokens,
            "stop_strings": self.stops,
        }
        names = ("model", "stream", "stream_options", "seed", *self.passed_on)
        passed = {name: body[name] for name in names if body.get(name)}
        if self.seed is not None:
            passed["seed"] = self.seed
        if self.frequency_penalty:
            passed["frequency_penalty"] = self.frequency_penalty
        return passed | {"generation_config": json.dumps(settings)}


class CompletionRequest(Request):
    default_max_tokens = 16
    passed_on = ("prompt",)

    prompt: str
    best_of: Literal[1] | None = None
    echo: Literal[False] | None = None
    logprobs: None = None
    logit_bias: Annotated[dict[TokenId, Bias], Field(max_length=0)] | None = None
    suffix: None = None


class ChatRequest(Request):
    passed_on = ("tools",)

    messages: Annotated[list[Message], Field(min_length=1)]
    max_completion_tokens: Count | None = None
    logit_bias: dict[TokenId, Bias] | None = None
    tools: list[dict[str, JsonValue]] | None = None
    tool_choice: Literal["auto"] | None = None
    parallel_tool_calls: Literal[True] | None = None
    response_format: dict[Literal["type"], Literal["text"]] | None = None
    logprobs: Literal[False] | None = None
    store: Literal[False] | None = None
    metadata: dict[str, str] | None = None

    @property
    def reply_tokens(self) -> int | None:
        return self.max_completion_tokens or super().reply_tokens

    def for_transformers(self, body: Body, samples_by_default: bool) -> Body:
        passed = super().for_transformers(body, samples_by_default)
        if self.logit_bias:
            passed["logit_bias"] = dict(self.logit_bias)  # as floats, which `generate` insists on
        messages: list[JsonValue] = []
        for message in self.messages:
            role = "system" if message.role == "developer" else message.role
            messages.append(message.model_dump(exclude_none=True) | {"role": role})
        return passed | {"messages": messages}


def parse(body: Body, schema: type[Request]) -> Request:
    for name, value in body.items():
        try:
            json.dumps({name: value}, ensure_ascii=False).encode()
        except UnicodeError:  # JSON can spell half of a surrogate pair
            raise ValueError(f"{name!a} holds text that is not valid Unicode.") from None
    try:
        return schema.model_validate(body)
    except ValidationError as error:
        raise ValueError(_describe(error)) from None


def _describe(error: ValidationError) -> str:
    """Each bad field and its fault, without the request's own text."""
    faults = (
        f"{'.'.join(map(str, fault['loc']))}: "
        + ("this server has no such field" if fault["type"] == "extra_forbidden" else fault["msg"])
        for fault in error.errors()[:5]
    )
    return "; ".join(faults) + "."
