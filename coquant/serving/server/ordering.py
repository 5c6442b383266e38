"""Turns a request into jobs. Whatever does not fit the model is refused here, before an answer has
begun."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.serving import prompts
from coquant.serving.engine.grammars import Constraint, Grammars, Schema
from coquant.serving.engine.jobs import Job, Settings
from coquant.serving.formats import ReplyFormat
from coquant.serving.replies import ForcedReplyParser, ReplyParser
from coquant.serving.sampling import Sampling, configured_stops, end_tokens
from coquant.serving.server.errors import Refusal
from coquant.serving.server.images import ImageReader
from coquant.serving.server.requests import (
    ChatRequest,
    CompletionRequest,
    GenerationRequest,
    ImagePart,
    Message,
    NamedTool,
    TextPart,
)
from coquant.serving.text import TextStream
from coquant.serving.vocabulary import Vocabulary
from coquant.structure.parts import positions

COMPLETION_TOKENS = 16  # OpenAI's default
UNLIMITED_REPLY = 4096  # tokens, for a model that has no last position
_NO_ARGUMENTS = {"properties": {}, "additionalProperties": False}


class Orders:
    def __init__(
        self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, images: ImageReader
    ) -> None:
        self.model = model
        self.images = images
        self.limit = positions(model)
        self.size = model.config.get_text_config(decoder=True).vocab_size
        self.vocabulary = Vocabulary(tokenizer, end_tokens(model, tokenizer))
        self.template = prompts.ChatTemplate(self.vocabulary)
        self.format = ReplyFormat.of(self.vocabulary, self.template.source, model.config.model_type)
        self.grammars = Grammars(self.vocabulary, self.size)

    def completion(self, request: CompletionRequest) -> list[Job]:
        """`n` jobs for each prompt in turn."""
        has_encoder = self.model.config.is_encoder_decoder
        if request.echo and has_encoder:
            raise ValueError("echo needs a model that continues its prompt; this has an encoder.")
        scores_prompt = request.echo and request.logprobs is not None
        settings = self._settings(request, request.logprobs)
        settings = replace(settings, scores_prompt=scores_prompt)
        schema = request.response_format.answer_schema
        constraint = None if schema is None else self.grammars.constraint(schema, {})
        wanted = COMPLETION_TOKENS if request.max_tokens is None else request.max_tokens
        jobs = []
        for given in request.prompt:
            prompt = self._tokens(given)
            allowed = self._allowed(prompt, wanted)
            for index in range(request.n):
                stops = self._stops(request, constraint)
                text = TextStream(self.vocabulary, stops, () if has_encoder else prompt)
                job = Job(prompt, allowed, settings, text, ReplyParser(self.vocabulary))
                jobs.append(_numbered(job, index, request.seed, constraint))
        return jobs

    def chat(self, request: ChatRequest) -> list[Job]:
        tools = [] if request.tool_choice == "none" else request.tools
        prompt, images = self._chat_prompt(request, tools)
        allowed = self._allowed(prompt.tokens, request.max_completion_tokens or request.max_tokens)
        settings = self._settings(request, request.top_logprobs if request.logprobs else None)
        settings = replace(settings, one_call=not request.parallel_tool_calls)
        reasons = ReplyParser.after(prompt.text, self.vocabulary, self.format).starts_in_reasoning
        constraint = self._constraint(request, reasons)
        jobs = []
        for index in range(request.n):
            if constraint is None:
                parser = ReplyParser.after(prompt.text, self.vocabulary, self.format, tools)
            else:
                parser = ForcedReplyParser(self.vocabulary, self.format, reasons)
            stops = self._stops(request, constraint)
            text = TextStream(self.vocabulary, stops, kept=parser.delimiters)
            job = Job(prompt.tokens, allowed, settings, text, parser, images=images)
            jobs.append(_numbered(job, index, request.seed, constraint))
        return jobs

    def _chat_prompt(
        self, request: ChatRequest, tools: Sequence[prompts.Tool]
    ) -> tuple[prompts.Prompt, Mapping[str, Tensor]]:
        messages = [_for_template(message) for message in request.messages]
        effort = {"reasoning_effort": request.reasoning_effort} if request.reasoning_effort else {}
        variables = effort | request.chat_template_kwargs
        parts = (part for message in request.messages for part in message.content or ())
        urls = [part.image_url for part in parts if isinstance(part, ImagePart)]
        pictures = self.images.decode([url if isinstance(url, str) else url.url for url in urls])
        prompt = self.template.prompt(messages, tools, variables, self.limit)
        return self.images.add(pictures, prompt) if pictures else (prompt, {})

    def _constraint(self, request: ChatRequest, in_reasoning: bool) -> Constraint | None:
        choice = request.tool_choice
        answer = request.response_format.answer_schema
        if answer is None and choice in ("auto", "none"):
            return None
        calls: dict[str, Schema] = {
            function.name: {"type": "object", **(function.parameters or _NO_ARGUMENTS)}
            for function in request.functions
            if choice != "none"
        }
        if isinstance(choice, NamedTool):
            calls = {choice.function.name: calls[choice.function.name]}
        answer = answer if choice in ("auto", "none") else None
        return self.grammars.constraint(answer, calls, self.format.reasoning, in_reasoning)

    def _stops(self, request: GenerationRequest, constraint: Constraint | None) -> list[str]:
        """The model's own stop strings must not cut JSON short."""
        return request.stop + ([] if constraint else configured_stops(self.model))

    def _settings(self, request: GenerationRequest, logprobs: int | None) -> Settings:
        top_k = request.top_k and max(request.top_k, 0)
        sampling = Sampling(
            request.temperature, request.top_p, top_k, request.min_p, request.repetition_penalty
        )
        options: dict[str, object] = {**sampling.options(self.model.generation_config)}
        if not options["do_sample"]:  # or the config's own would draw a warning
            options |= dict.fromkeys(("temperature", "top_p", "top_k", "min_p"))
        if request.min_tokens:
            options["min_new_tokens"] = request.min_tokens
            options["eos_token_id"] = (request.stop_token_ids + self.vocabulary.ends) or None
        bias = {int(token): value for token, value in request.logit_bias.items()}
        self._check_known("logit_bias", [*bias])
        self._check_known("stop_token_ids", request.stop_token_ids)
        return Settings(
            options=options,
            ends=request.stop_token_ids + ([] if request.ignore_eos else self.vocabulary.ends),
            logit_bias=bias,
            presence_penalty=request.presence_penalty,
            frequency_penalty=request.frequency_penalty,
            logprobs=logprobs,
            reuses_prefix=request.cache_prompt,
        )

    def _tokens(self, prompt: str | list[int]) -> list[int]:
        if not isinstance(prompt, str):
            return prompt
        self.vocabulary.refuse_far_beyond(prompt, self.limit)
        return self.vocabulary.encode(prompt, add_special_tokens=True)

    def _check_known(self, name: str, tokens: list[int]) -> None:
        if max(tokens, default=0) >= self.size:
            message = f"{name} names a token outside the vocabulary of {self.size}."
            raise Refusal(400, message, param=name)

    def _allowed(self, prompt: list[int], wanted: int | None) -> int:
        """The most tokens that the reply may have."""
        if not prompt:
            raise ValueError("The prompt is empty; give the model some text to continue.")
        self._check_known("prompt", prompt)
        if wanted is None:
            wanted = max(self.limit - len(prompt), 1) if self.limit else UNLIMITED_REPLY
        if self.limit and len(prompt) + wanted > self.limit:
            message = (
                f"The prompt's {len(prompt)} tokens and {wanted} new ones exceed the model's "
                f"{self.limit} positions; shorten it, or lower max_tokens."
            )
            raise Refusal(400, message, "context_length_exceeded")
        return wanted


def _numbered(job: Job, index: int, seed: int | None, constraint: Constraint | None) -> Job:
    """As one of a prompt's `n` replies, which must not all draw the same tokens."""
    job.seed = None if seed is None else seed + index
    job.constraint = constraint and constraint.copy()
    return job


def _for_template(message: Message) -> prompts.Message:
    turn = message.model_dump(exclude_none=True, exclude={"content", "tool_calls"})
    turn["role"] = "system" if message.role == "developer" else message.role
    content: list[prompts.Message] = []
    for part in message.content or ():
        if not isinstance(part, TextPart):
            content.append({"type": "image"})
        elif content and "text" in content[-1]:
            content[-1]["text"] += " " + part.text
        else:
            content.append({"type": "text", "text": part.text})
    has_image = any(part["type"] == "image" for part in content)
    if has_image and message.role != "user":
        raise Refusal(400, "messages: only a user's message can hold an image.", param="messages")
    turn["content"] = content if has_image else "".join(part["text"] for part in content)
    if message.tool_calls:
        turn["tool_calls"] = [call.model_dump(exclude_none=True) for call in message.tool_calls]
        for call in turn["tool_calls"]:
            call["function"]["arguments"] = _arguments(call["function"]["arguments"])
    return turn


def _arguments(text: str) -> object:
    """Chat templates take them as an object, where the API has JSON."""
    try:
        arguments = json.loads(text or "{}")
        json.dumps(arguments, ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        message = "messages: the arguments of a tool call are not valid JSON."
        raise Refusal(400, message, param="messages") from None
    return arguments
