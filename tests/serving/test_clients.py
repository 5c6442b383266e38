"""The libraries that people point at an OpenAI server. They come with the `clients` extra."""

import json
from typing import Literal

import pytest
from pydantic import BaseModel, ConfigDict

import coquant
from helpers import quantized
from scripted import byte_level, saved, saying, speaker
from servers import served

pytestmark = pytest.mark.slow
CALL = '<tool_call>{"name": "Weather", "arguments": {"unit": "C", "rain": true}}</tool_call>'


class Weather(BaseModel):
    """Reports the weather."""

    model_config = ConfigDict(extra="forbid")
    unit: Literal["C", "F"]
    rain: bool


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setenv("LITELLM_LOCAL_MODEL_COST_MAP", "True")
    monkeypatch.setenv("LANGSMITH_TRACING", "false")
    monkeypatch.setenv("HF_DATASETS_OFFLINE", "1")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("clients"), quantized(speaker()), byte_level())


@pytest.fixture(scope="module")
def client(folder):
    with served(folder, "--served-model-name", "tiny", "--api-key", "key") as client:
        yield client


def langchain(client):
    from langchain_openai import ChatOpenAI

    key = client.openai.api_key
    return ChatOpenAI(base_url=client.url, model=client.model, api_key=key, max_tokens=150)


@pytest.mark.parametrize("method", ["json_schema", "function_calling"])
def test_langchain_gets_its_structure_from_a_random_model(client, method):
    model = langchain(client).with_structured_output(Weather, method=method)
    assert isinstance(model.invoke("Weather?"), Weather)
    assert isinstance([*model.stream("Weather?")][-1], Weather)


def test_langchains_json_mode(tmp_path):
    model = saying(byte_level(), '{"unit": "F", "rain": false} And more.')
    with served(saved(tmp_path, model, byte_level())) as client:
        structured = langchain(client).with_structured_output(Weather, method="json_mode")
        assert structured.invoke("Weather, in JSON?") == Weather(unit="F", rain=False)


def test_langchain_calls_a_tool_and_returns_its_result(tmp_path):
    from langchain_core.messages import ToolMessage

    with served(saved(tmp_path, saying(byte_level(), CALL + "<|im_end|>"), byte_level())) as client:
        model = langchain(client).bind_tools([Weather])
        first = model.invoke("Weather?")
        (call,) = first.tool_calls
        second = model.invoke(["Weather?", first, ToolMessage("Noted.", tool_call_id=call["id"])])
    assert (call["name"], call["args"]) == ("Weather", {"unit": "C", "rain": True})
    cached = second.usage_metadata["input_token_details"]["cache_read"]
    assert cached >= first.usage_metadata["input_tokens"]


def test_litellm(client):
    import litellm

    messages = [{"role": "user", "content": "hi"}]
    options = {"api_base": client.url, "api_key": "key", "temperature": 0, "messages": messages}
    expected = client.reply(messages)[0]
    whole = litellm.completion("openai/tiny", max_tokens=12, **options)
    chunks = litellm.completion("openai/tiny", max_tokens=12, stream=True, **options)
    assert whole.choices[0].message.content == expected
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == expected
    structured = litellm.completion("openai/tiny", response_format=Weather, **options)
    Weather.model_validate_json(structured.choices[0].message.content)
    function = {"name": "Weather", "parameters": Weather.model_json_schema()}
    tools = [{"type": "function", "function": function}]
    called = litellm.completion("openai/tiny", tools=tools, tool_choice="required", **options)
    Weather.model_validate_json(called.choices[0].message.tool_calls[0].function.arguments)


def test_lm_eval_scores_as_on_the_library(client, folder, tmp_path, monkeypatch):
    from lm_eval.models.huggingface import HFLM
    from lm_eval.models.openai_completions import LocalCompletionsAPI

    from coquant.evaluation.tasks import harness_output

    monkeypatch.setenv("OPENAI_API_KEY", "key")
    rows = [
        {"goal": f"Why {'so ' * i}?", "sol1": f"It is {i}.", "sol2": "Nobody knows", "label": i % 2}
        for i in range(10)
    ]
    (file := tmp_path / "piqa.jsonl").write_text("\n".join(map(json.dumps, rows)))
    remote = LocalCompletionsAPI(
        f"{client.url}/completions",
        tokenizer_backend="huggingface",
        tokenizer=str(folder),
        model="tiny",
        batch_size=4,
    )
    local = HFLM(pretrained=coquant.load(folder), tokenizer=byte_level())
    outputs = [harness_output(lm, [str(file)], None, log_samples=True) for lm in (remote, local)]
    got, expected = (
        [pair[0] for sample in output["samples"]["piqa"] for pair in sample["filtered_resps"]]
        for output in outputs
    )
    print("largest difference:", max(abs(a - b) for a, b in zip(got, expected, strict=True)))
    assert len(got) == 20 and got == pytest.approx(expected, abs=1e-3)
    assert outputs[0]["results"] == outputs[1]["results"]
