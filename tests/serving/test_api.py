"""The fields of OpenAI's API, and the flags for serving others."""

import base64
import http.client
import io
import json
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import jsonschema
import openai
import pytest
import torch
import transformers
from PIL import Image

from scripted import CHATML, SIZE, byte_level, saved, saying, sentencepiece, speaker
from servers import Client, served, wait_for

HI = [{"role": "user", "content": "hi"}]
UNIT = {"$defs": {"unit": {"enum": ["C", "F"]}}, "additionalProperties": False}
WEATHER = UNIT | {"properties": {"unit": {"$ref": "#/$defs/unit"}}, "required": ["unit"]}
TOOLS = [
    {"type": "function", "function": {"name": "weather", "parameters": WEATHER}},
    {"type": "function", "function": {"name": "time"}},
]


@pytest.fixture(scope="module")
def model():
    return speaker()


@pytest.fixture(scope="module")
def folder(tmp_path_factory, model):
    tokenizer = byte_level(template="{{ note }}" + CHATML)
    return saved(tmp_path_factory.mktemp("api"), model, tokenizer)


@pytest.fixture(scope="module")
def client(folder):
    with served(folder) as client:
        yield client


def logprobs(model, tokens):
    with torch.no_grad():
        return model(torch.tensor([tokens])).logits[0].log_softmax(-1)


@pytest.mark.parametrize("stream", [False, True])
def test_each_prompt_of_a_list_gets_n_choices(client, stream):
    prompts = [f"prompt {'x' * i}" for i in range(5)]
    expected = [client.reply(prompt)[0] for prompt in prompts for _ in range(2)]
    for given in (prompts, [byte_level().encode(prompt) for prompt in prompts]):
        options = {"n": 2, "max_tokens": 12, "temperature": 0, "stream": stream}
        answer = client.openai.completions.create(model=client.model, prompt=given, **options)
        texts = [""] * 10
        for choice in (c for part in (answer if stream else [answer]) for c in part.choices):
            texts[choice.index] += choice.text
        assert texts == expected
    assert stream or answer.usage.prompt_tokens == sum(map(len, prompts))


def test_echo_scores_every_token_of_the_prompt(client, model):
    text = "The quick brown fox. " * 15  # more than one chunk
    tokens = byte_level().encode(text)
    expected = logprobs(model, tokens)
    for prompt, count in ((text, 0), (tokens, 1)):
        options = {"echo": True, "logprobs": 3, "max_tokens": count, "temperature": 0}
        answer = client.openai.completions.create(model=client.model, prompt=prompt, **options)
        choice, scores = answer.choices[0], answer.choices[0].logprobs
        assert choice.text.startswith(text) and scores.tokens[: len(text)] == list(text)
        assert scores.text_offset == list(range(len(text) + count))
        chosen = (
            expected[range(len(text) - 1), tokens[1:]].tolist()
            + [float(expected[-1].max())] * count
        )
        assert scores.token_logprobs[0] is scores.top_logprobs[0] is None
        assert scores.token_logprobs[1:] == pytest.approx(chosen, abs=1e-4)
        best = [max(top.values()) for top in scores.top_logprobs[1:]]
        assert best == pytest.approx(expected.amax(-1)[: len(best)].tolist(), abs=1e-4)


def test_a_chats_logprobs_are_the_models_own(client, model):
    tokenizer = byte_level()
    a = tokenizer.encode("a")
    options = {"logprobs": True, "top_logprobs": 4, "max_tokens": 3, "logit_bias": {a[0]: 100}}
    whole = client.ask(HI, **options | {"temperature": 0.5}).choices[0].logprobs.content
    chunks = client.ask(HI, stream=True, **options)
    streamed = [entry for chunk in chunks for entry in chunk.choices[0].logprobs.content]
    expected = logprobs(model, tokenizer.apply_chat_template(HI, return_dict=False) + a * 2)[-3:]
    for entries in (whole, streamed):
        assert [(entry.token, entry.bytes) for entry in entries] == [("a", [97])] * 3
        assert [e.logprob for e in entries] == pytest.approx(expected[:, a[0]].tolist(), abs=1e-4)
        tops = torch.tensor([[top.logprob for top in entry.top_logprobs] for entry in entries])
        assert torch.allclose(tops, expected.topk(4).values, atol=1e-4)


@pytest.mark.parametrize("presence, frequency", [(0.0, -0.4), (-0.6, 0.0), (-2.0, 0.9)])
def test_penalties_are_as_openai_defines_them(client, model, presence, frequency):
    tokenizer = byte_level()
    prompt, reply = tokenizer.encode("abcabc"), []
    for _ in range(12):
        scores = logprobs(model, prompt + reply)[-1]
        for token, count in Counter(reply).items():
            scores[token] -= presence + frequency * count
        reply.append(int(scores.argmax()))
    got = client.reply("abcabc", presence_penalty=presence, frequency_penalty=frequency)[0]
    assert got == tokenizer.decode(reply, skip_special_tokens=True) != client.reply("abcabc")[0]


def test_the_length_of_a_reply_can_be_forced(client):
    def count(**fields):
        return client.ask(HI, logit_bias={2: 100}, extra_body=fields).usage.completion_tokens

    assert [count(), count(min_tokens=5), count(ignore_eos=True)] == [1, 6, 12]
    assert count(ignore_eos=True, stop_token_ids=[2]) == 1


def test_nulls_and_hints_change_nothing(client):
    hints = {"user": "u", "store": True, "metadata": {"a": "b"}, "service_tier": "auto"}
    hints |= {"prompt_cache_key": "k", "parallel_tool_calls": False, "modalities": ["text"]}
    nulls = dict.fromkeys(["stop", "n", "tools", "tool_choice", "response_format", "audio", "seed"])
    messages = [HI[0] | {"name": None, "tool_calls": None}]
    assert client.reply(messages, extra_body=hints | nulls) == client.reply(HI)


def test_the_template_gets_its_variables_and_the_prefix_is_reused(client):
    variables = {"chat_template_kwargs": {"note": "12345"}}
    first, second = (client.ask(HI, extra_body=variables).usage for _ in range(2))
    assert first.prompt_tokens == client.ask(HI).usage.prompt_tokens + 5
    assert second.prompt_tokens_details.cached_tokens == first.prompt_tokens - 1


def random_schema(rng, depth=0):
    """Every value that it allows is short, so that a random model comes to its end."""
    low = rng.randint(-50, 50)
    leaves = [
        {"type": "boolean"},
        {"type": ["null", "boolean"]},
        {"type": "integer", "minimum": low, "maximum": low + rng.randint(0, 500)},
        {"type": "string", "minLength": rng.randint(0, 2), "maxLength": rng.randint(2, 5)},
        {"type": "string", "pattern": "^[A-Z]{2}-[0-9]{1,3}$"},
        {"type": "string", "format": "date"},
        {"enum": ["é🙂", 'a "b"', "<|im_end|>", 1.5, None]},
        {"const": "<tool_call>"},
    ]
    kind = rng.choice(["object", "object", "array", "anyOf"] + ["leaf"] * (1 + 6 * depth))
    if kind == "leaf" or depth == 3:
        return rng.choice(leaves)
    inner = [random_schema(rng, depth + 1) for _ in range(rng.randint(1, 3))]
    if kind == "anyOf":
        return {"anyOf": inner}
    if kind == "array":
        return {"type": "array", "items": inner[0], "minItems": rng.randint(0, 2), "maxItems": 2}
    properties = dict(zip(["a", "ü b", "c"], inner, strict=False))
    required = [name for name in properties if rng.random() < 0.7]
    shape = {"properties": properties, "required": required, "additionalProperties": False}
    return {"type": "object", **shape}


@pytest.mark.parametrize("count", [12, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", [byte_level, sentencepiece])
def test_seeded_replies_follow_their_schemas(tmp_path, model, make, count):
    def check(seed):
        schema = random_schema(random.Random(seed))
        form = {"type": "json_schema", "json_schema": {"name": "x", "schema": schema}}
        options = {"response_format": form, "temperature": 1, "seed": seed, "max_tokens": 900}
        text, finish = client.reply(HI, seed % 2 == 0, **options)
        assert finish == "stop"
        jsonschema.validate(json.loads(text), schema)

    with served(saved(tmp_path, model, make())) as client, ThreadPoolExecutor(8) as pool:
        list(pool.map(check, range(count)))


@pytest.mark.parametrize("schema", [{"type": "colour"}, {"$ref": "#/$defs/absent"}, {"not": {}}])
def test_a_schema_that_cannot_be_enforced_is_refused(client, schema):
    form = {"type": "json_schema", "json_schema": {"name": "x", "schema": schema}}
    with pytest.raises(openai.BadRequestError, match="schema cannot be enforced"):
        client.ask(HI, response_format=form, stream=True)


def test_tool_choice_is_enforced(client):
    options = {"tools": TOOLS, "max_tokens": 200, "temperature": 1, "seed": 0, "n": 8}
    named = {"type": "function", "function": {"name": "weather"}}
    for choice, names in (("required", {"weather", "time"}), (named, {"weather"})):
        answer = client.ask(HI, tool_choice=choice, **options)
        assert {(c.finish_reason, c.message.content) for c in answer.choices} == {
            ("tool_calls", None)
        }
        calls = [call.function for c in answer.choices for call in c.message.tool_calls]
        assert {call.name for call in calls} == names and len(calls) == 8
        for call in calls:
            jsonschema.validate(
                json.loads(call.arguments), WEATHER if call.name == "weather" else UNIT
            )
    assert client.reply(HI, tools=TOOLS, tool_choice="none") == client.reply(HI)


def test_a_template_without_tools_is_told_of_them(client, monkeypatch):
    submit = Mock(wraps=client.engine.submit)
    monkeypatch.setattr(client.engine, "submit", submit)
    call = {"id": "1", "type": "function", "function": {"name": "time", "arguments": '{"a": 1}'}}
    calling = {"role": "assistant", "content": None, "tool_calls": [call]}
    result = {"role": "tool", "tool_call_id": "1", "content": "noon"}
    client.ask([*HI, calling, result], tools=TOOLS, max_tokens=1)
    shown = byte_level().decode(submit.call_args.args[0].prompt)
    expected = [*map(json.dumps, TOOLS), '{"name": "time", "arguments": {"a": 1}}', "noon"]
    assert [text for text in expected if text not in shown] == []


CALL = '{"name": "weather", "arguments": {"unit": "C"}}'
XML = (
    "<tool_call>\n<function=weather>\n<parameter=unit>\nC\n</parameter>\n</function>\n</tool_call>"
)


@pytest.mark.parametrize(
    "sign, reply, content, count",
    [
        (
            "",
            f"Wait.\n<tool_call>\n{CALL}\n</tool_call>\n<tool_call>{CALL}</tool_call>",
            "Wait.",
            2,
        ),
        (
            "",
            "Wait.\n<tool_call>{oops}</tool_call> So.",
            "Wait.\n<tool_call>{oops}</tool_call> So.",
            0,
        ),
        ("<parameter=", XML, None, 1),
        ("<|tool_call>", '<|tool_call>call:weather{unit:<|"|>C<|"|>}<tool_call|>', None, 1),
        ("[TOOL_CALLS]", f"[TOOL_CALLS][{CALL}]", None, 1),
        ("[ARGS]", '[TOOL_CALLS]weather[ARGS]{"unit": "C"}' * 2, None, 2),
        ("ipython", CALL.replace("arguments", "parameters"), None, 1),
        ("ipython", '{"sum": 4}', '{"sum": 4}', 0),
    ],
    ids=["hermes", "malformed", "qwen", "gemma", "mistral-list", "mistral", "llama", "no-call"],
)
def test_a_models_own_calls_are_read(tmp_path, sign, reply, content, count):
    special = ["<|tool_call>", "<tool_call|>", '<|"|>', "[TOOL_CALLS]", "[ARGS]"]
    tokenizer = byte_level(special, template=f"{{# {sign} #}}{CHATML}")
    options = {"messages": HI, "tools": TOOLS, "max_tokens": 200}
    with served(saved(tmp_path, saying(tokenizer, reply + "<|im_end|>"), tokenizer)) as client:
        with client.openai.chat.completions.stream(model=client.model, **options) as stream:
            streamed = stream.get_final_completion()
        single = client.openai.chat.completions.create(
            model=client.model, parallel_tool_calls=False, **options
        )
    for (choice,), calls in ((streamed.choices, count), (single.choices, min(count, 1))):
        made = [(c.function.name, c.function.arguments) for c in choice.message.tool_calls or ()]
        assert made == [("weather", '{"unit": "C"}')] * calls
        assert choice.message.content == content
        assert choice.finish_reason == ("tool_calls" if count else "stop")


def test_the_key_the_name_and_the_origins(folder):
    flags = "--api-key", "sesame", "--served-model-name", "a/b"
    with served(folder, *flags, "--allowed-origins", "http://app.test") as client:
        assert client.ask(HI).model == client.openai.models.retrieve("a/b").id == "a/b"
        with pytest.raises(openai.NotFoundError, match="only the model 'a/b'"):
            client.ask(HI, model=str(folder))
        with pytest.raises(openai.AuthenticationError) as refusal:
            Client(client.url, "a/b", key="wrong").ask(HI)
        assert refusal.value.code == "invalid_api_key"
        paths = "/health", "/metrics", "/v1/models"
        assert [client.get(path)[0] for path in paths] == [200, 401, 401]
        link = http.client.HTTPConnection(client.url.split("/")[2])
        for origin, allowed in (("http://app.test", "http://app.test"), ("http://evil.test", None)):
            headers = {"Origin": origin, "Access-Control-Request-Method": "POST"}
            link.request("OPTIONS", "/v1/completions", headers=headers)
            with link.getresponse() as response:
                assert (
                    response.read() and response.getheader("Access-Control-Allow-Origin") == allowed
                )


def test_a_full_queue_and_a_large_body_are_refused(long_folder):
    flags = "--parallel", 1, "--max-queue", 1, "--max-body-mb", 0.01
    with served(long_folder(2**17), *flags) as client:
        long = {"max_tokens": 10**5, "stream": True}
        with client.ask("a", **long), client.ask("b", **long):
            with pytest.raises(openai.RateLimitError):
                client.ask("c")
            wait_for(lambda: client.metric("coquant_waiting_sequences") == 1, 30)
        wait_for(lambda: client.post("/completions", {"prompt": "abc"})[0] == 200, 30)
        link = http.client.HTTPConnection(client.url.split("/")[2])
        link.request("POST", "/v1/completions", iter([b" " * 4000] * 9))  # of no stated length
        assert link.getresponse().status == 413
        refusals = 'coquant_requests_total{route="/v1/completions",status="413"}'
        wait_for(lambda: client.metric(refusals) == 1, 30)
        assert client.metric("coquant_generated_tokens_total") >= 16


@pytest.mark.parametrize(
    "body, headers",
    [
        (b"[" * 10**5, {}),
        (b"\xff", {}),
        (b'{"prompt": "a", "temperature": NaN}', {}),
        (b'{"prompt": [[]]}', {}),
        (b'{"prompt": [-1]}', {}),
        (b'{"prompt": [99999]}', {}),
        (b'{"prompt": "a", "best_of": 3}', {}),
        (b'{"prompt": "a"}', {"Content-Type": "text/plain"}),
    ],
    ids=range(8),
)
def test_errors_have_openais_form(client, body, headers):
    status, answer = client.post("/completions", body, **headers)
    assert status == 400 and json.loads(answer)["error"].keys() == {
        "message",
        "type",
        "param",
        "code",
    }


@pytest.mark.parametrize("pooling", ["cls", "mean", "lasttoken", ("max", "weightedmean")])
def test_embeddings_are_those_of_sentence_transformers(tmp_path, pooling):
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer import modules

    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=SIZE, num_hidden_layers=1, **sizes)
    tokenizer = byte_level(template=None)
    bare = saved(tmp_path / "bare", transformers.BertModel(config), tokenizer)
    width = 32 if isinstance(pooling, str) else 64
    steps = [modules.Pooling(32, pooling), modules.Dense(width, 12), modules.Normalize()]
    reference = SentenceTransformer(modules=[modules.Transformer(str(bare)), *steps], device="cpu")
    reference.save(str(tmp_path / "whole"), create_model_card=False)
    texts = ["a short one", "and another, which is longer"]
    expected = reference.encode(texts, convert_to_tensor=True)
    with served(tmp_path / "whole") as client:

        def embed(given, **options):
            answer = client.openai.embeddings.create(model=client.model, input=given, **options)
            return torch.tensor([item.embedding for item in answer.data])

        assert torch.allclose(embed(texts), expected, atol=1e-5)
        short = embed(tokenizer.encode(texts[0]), encoding_format="float", dimensions=4)
        assert torch.allclose(short, expected[0, :4] / expected[0, :4].norm(), atol=1e-5)
        assert "512 positions" in client.post("/embeddings", {"input": "a" * 513})[1]
        assert "/v1/embeddings" in client.post("/completions", {"prompt": "a"})[1]


def test_a_generating_model_gives_no_embeddings(client):
    assert client.post("/embeddings", {"input": "a"})[0] == 400


def test_images_reach_a_model_that_reads_them(tmp_path):
    parts = "{% for p in m.content %}{{ p.text if p.type == 'text' else '<image>' }}{% endfor %}"
    tokenizer = byte_level(["<image>"], template=None)
    processor = transformers.LlavaProcessor(
        transformers.CLIPImageProcessor(size={"shortest_edge": 16}, crop_size=16),
        tokenizer,
        patch_size=8,
        vision_feature_select_strategy="default",
        num_additional_image_tokens=1,
        chat_template=CHATML.replace("{{ m.content }}", parts),
    )
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 2}
    vision = transformers.CLIPVisionConfig(
        image_size=16, patch_size=8, num_hidden_layers=2, **sizes
    )
    config = transformers.LlavaConfig(
        vision_config=vision, text_config=speaker().config, image_token_id=len(tokenizer) - 1
    )
    model = transformers.LlavaForConditionalGeneration(config).eval()
    question = {"type": "text", "text": "What?"}

    def chat(url):
        return [
            {
                "role": "user",
                "content": [{"type": "image_url", "image_url": {"url": url}}, question],
            }
        ]

    with served(saved(tmp_path, model, processor)) as client:
        for colour in ("red", "blue"):  # the same tokens, which must not share a prefix
            image, file = Image.new("RGB", (20, 20), colour), io.BytesIO()
            image.save(file, "PNG")
            messages = [{"role": "user", "content": [{"type": "image", "image": image}, question]}]
            inputs = processor.apply_chat_template(
                messages, tokenize=True, return_dict=True, return_tensors="pt"
            )
            output = model.generate(
                **inputs, max_new_tokens=5, output_logits=True, return_dict_in_generate=True
            )
            expected = torch.cat(output.logits).log_softmax(-1).amax(-1).tolist()
            url = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
            got = client.ask(chat(url), logprobs=True, max_tokens=5).choices[0].logprobs.content
            assert [entry.logprob for entry in got] == pytest.approx(expected, abs=1e-4)
        assert client.ask(HI).usage.prompt_tokens == len("1user\nhi2\n1assistant\n")
        for url, cause in ((client.url + "/models", "data URL"), ("data:,AAAA", "not base64")):
            with pytest.raises(openai.BadRequestError, match=cause):
                client.ask(chat(url))
