"""What a request may hold. A field that would change the answer is served or refused, never
ignored. A null field counts as absent."""

import json
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from coquant.serving.server.errors import Refusal

MOST_SEQUENCES = 2048  # of one request: its prompts times `n`

Item = TypeVar("Item")
Several = Annotated[list[Item], Field(fail_fast=True)]  # a million faults would take long to list
Object = dict[str, Any]
Count = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Penalty = Annotated[float, Field(ge=-2, le=2)]
Likeliest = Annotated[int, Field(ge=0, le=20)]
Token = Annotated[int, Field(ge=0)]
Stop = Annotated[str, Field(min_length=1, max_length=1000)]
TokenId = Annotated[str, Field(pattern=r"^[0-9]{1,9}$")]
Bias = Annotated[float, Field(ge=-100, le=100)]


def _listed(value: object) -> object:
    """One text, or one list of tokens, stands for a list of one."""
    is_tokens = isinstance(value, list) and bool(value) and type(value[0]) is int
    return [value] if isinstance(value, str) or is_tokens else value


Texts = Annotated[
    Several[str | Several[Token]],
    Field(min_length=1, max_length=MOST_SEQUENCES),
    BeforeValidator(_listed),
]


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="ignore")

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        return {name: value for name, value in given.items() if value is not None}


class TextPart(_Part):
    type: Literal["text"]
    text: str


class ImageUrl(_Part):
    url: str


class ImagePart(_Part):
    type: Literal["image_url"]
    image_url: ImageUrl | str


class CalledFunction(_Part):
    name: str
    arguments: str


class Call(_Part):
    id: str | None = None
    type: Literal["function"] = "function"
    function: CalledFunction


class Message(_Part):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Several[Annotated[TextPart | ImagePart, Field(discriminator="type")]] | None = None
    name: str | None = None
    reasoning_content: str | None = None
    tool_calls: Several[Call] = []
    tool_call_id: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _content_as_parts(cls, given: object) -> object:
        if isinstance(given, dict) and isinstance(given.get("content"), str):
            return given | {"content": [{"type": "text", "text": given["content"]}]}
        return given

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.content is None and not self.tool_calls and self.reasoning_content is None:
            raise ValueError("a message needs content")
        return self


class Function(_Part):
    name: Annotated[str, Field(min_length=1)]
    parameters: Object | None = None


class NamedTool(_Part):
    type: Literal["function"] = "function"
    function: Function


class JsonSchema(_Part):
    content: Object = Field(default={}, alias="schema")


class ResponseFormat(_Part):
    type: Literal["text", "json_object", "json_schema"] = "text"
    json_schema: JsonSchema | None = None
    content: Object | None = Field(default=None, alias="schema")  # where llama.cpp's clients put it

    @model_validator(mode="after")
    def _has_its_schema(self) -> Self:
        if self.type == "json_schema" and self.json_schema is None and self.content is None:
            raise ValueError("the type json_schema needs the field json_schema")
        return self

    @property
    def answer_schema(self) -> Object | None:
        if self.type == "text":
            return None
        given = self.content if self.json_schema is None else self.json_schema.content
        return given or {"type": "object"}


class StreamOptions(_Part):
    include_usage: bool = False


class Request(_Part):
    model_config = ConfigDict(extra="forbid")

    model: str | None = None
    # Hints that cannot change an answer.
    user: str | None = None
    safety_identifier: str | None = None
    metadata: Object | None = None
    store: bool | None = None
    service_tier: str | None = None
    prompt_cache_key: str | None = None
    prompt_cache_retention: str | None = None
    prompt_cache_options: Object | None = None
    prediction: Object | None = None


class EmbeddingRequest(Request):
    input: Texts
    encoding_format: Literal["float", "base64"] = "float"
    dimensions: Count | None = None


class GenerationRequest(Request):
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()
    n: Annotated[int, Field(ge=1, le=128)] = 1
    stop: Annotated[Several[Stop], Field(max_length=64), BeforeValidator(_listed)] = []
    stop_token_ids: Annotated[Several[Token], Field(max_length=64)] = []
    min_tokens: Annotated[int, Field(ge=0)] = 0
    ignore_eos: bool = False
    seed: Annotated[int, Field(ge=-(2**63), lt=2**63)] | None = None
    temperature: Annotated[float, Field(ge=0, le=2)] | None = None
    top_p: Share | None = None
    top_k: Annotated[int, Field(ge=-1)] | None = None
    min_p: Share | None = None
    repetition_penalty: Annotated[float, Field(ge=0.01, le=100)] | None = None
    presence_penalty: Penalty = 0.0
    frequency_penalty: Penalty = 0.0
    logit_bias: Annotated[dict[TokenId, Bias], Field(fail_fast=True)] = {}
    response_format: ResponseFormat = ResponseFormat()
    cache_prompt: bool = True


class CompletionRequest(GenerationRequest):
    prompt: Texts
    max_tokens: Annotated[int, Field(ge=0)] | None = None
    echo: bool = False
    logprobs: Likeliest | None = None
    best_of: Count = 1
    suffix: Literal[""] = ""

    @model_validator(mode="after")
    def _can_be_served(self) -> Self:
        if self.best_of not in (1, self.n):
            raise ValueError("best_of is not served; ask for n replies with logprobs, and choose")
        if self.max_tokens == 0 and not self.echo:
            raise ValueError("max_tokens must be at least 1, unless echo is true")
        if self.n * len(self.prompt) > MOST_SEQUENCES:
            raise ValueError(f"n times the number of prompts must be at most {MOST_SEQUENCES}")
        return self


class ChatRequest(GenerationRequest):
    messages: Annotated[Several[Message], Field(min_length=1, max_length=2**14)]
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = None
    logprobs: bool = False
    top_logprobs: Likeliest = 0
    tools: Several[Object] = []  # a chat template gets them as they came
    tool_choice: Literal["none", "auto", "required"] | NamedTool = "auto"
    parallel_tool_calls: bool = True
    chat_template_kwargs: Object = {}
    reasoning_effort: str | None = None
    modalities: Several[Literal["text"]] = []
    verbosity: Literal["medium"] = "medium"

    @model_validator(mode="after")
    def _can_be_served(self) -> Self:
        if self.top_logprobs and not self.logprobs:
            raise ValueError("top_logprobs needs logprobs to be true")
        if self.tool_choice == "required" and not self.tools:
            raise ValueError("tool_choice is 'required', and there are no tools")
        choice = self.tool_choice
        names = [function.name for function in self.functions]
        if isinstance(choice, NamedTool) and choice.function.name not in names:
            raise ValueError("tool_choice names a function that is not among the tools")
        return self

    @property
    def functions(self) -> list[Function]:
        try:
            return [Function.model_validate(tool.get("function", tool)) for tool in self.tools]
        except ValidationError:
            raise ValueError("each of the tools must be a function with a name") from None


Parsed = TypeVar("Parsed", bound=Request)


def parse(body: bytes, content_type: str, schema: type[Parsed]) -> Parsed:
    """Only JSON's own type is taken, since any web page may send the others here unasked."""
    try:
        fields = json.loads(body) if content_type.split(";")[0].strip().endswith("json") else None
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise ValueError("The request's body must be a JSON object, sent as application/json.")
    for name, value in fields.items():
        try:
            json.dumps({name: value}, ensure_ascii=False).encode()
        except UnicodeError:  # JSON can spell half of a surrogate pair
            raise ValueError(f"{name[:80]!a} holds text that is not valid Unicode.") from None
    if unknown := [name for name, value in fields.items() if _is_unknown(name, value, schema)]:
        name = unknown[0][:80]
        raise Refusal(400, f"{name}: this server has no such field.", param=name)
    try:
        return schema.model_validate(fields)
    except ValidationError as error:
        raise _described(error) from None


def _is_unknown(name: str, value: object, schema: type[Request]) -> bool:
    return value is not None and name not in schema.model_fields


def _described(error: ValidationError) -> Refusal:
    """Each bad field and its fault."""
    faults = error.errors(include_input=False)[:5]
    lines = []
    for fault in faults:
        place = ".".join(str(step)[:80] for step in fault["loc"] if "[" not in str(step))
        message = fault["msg"].removeprefix("Value error, ")[:200]
        lines.append(f"{place}: {message}" if place else message)
    param = next((str(step) for step in faults[0]["loc"]), None)
    return Refusal(400, "; ".join(lines) + ".", param=param)
