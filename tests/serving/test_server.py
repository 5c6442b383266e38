import json
import resource
import shutil
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import openai
import psutil
import pytest

from coquant.cli import main
from servers import HELLO, Client, OpenAIContract, running, wait_for

IMAGE = {"type": "image_url", "image_url": {"url": "data:image/png;base64,"}}
POSITIONS = 2**17  # a reply of this length would outlast the client's patience


def serving(folder, log, *flags):
    command = [sys.executable, "-m", "coquant", "serve", folder, "--port", 0, *flags]
    return running(command, log, r"Serving .* at (\S+)")


@pytest.fixture(scope="module")
def positions():
    return POSITIONS


@pytest.fixture(scope="module")
def server(long_folder):
    folder = long_folder(POSITIONS)
    with serving(folder, folder.parent / "log") as (process, address):
        yield process, Client(address[1], folder)
    assert process.returncode == 0 and "Traceback" not in (folder.parent / "log").read_text()


@pytest.fixture(scope="module")
def client(server):
    return server[1]


class TestServer(OpenAIContract):
    pass


def test_it_listens_on_loopback_alone(server):
    sockets = psutil.Process(server[0].pid).net_connections()
    assert [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN] == ["127.0.0.1"]


def test_a_client_that_hangs_up_frees_the_model(client, continuation):
    with client.ask(HELLO, max_tokens=None, stream=True) as stream:
        next(chunk for chunk in stream if chunk.choices[0].delta.content)
    wait_for(lambda: client.metric("coquant_running_sequences") == 0, 30)
    assert client.reply("abc")[0] == continuation("abc", 12)
    with pytest.raises(openai.APITimeoutError):
        client.ask("abc", max_tokens=POSITIONS - 3, timeout=0.5)
    wait_for(lambda: client.metric("coquant_running_sequences") == 0, 30)
    assert client.reply("abc")[0] == continuation("abc", 12)


@pytest.mark.parametrize(
    "field, value",
    [
        ("n", 0),
        ("top_logprobs", 2),
        ("tool_choice", "required"),
        ("tools", [{"type": "function"}]),
        ("response_format", {"type": "json_schema"}),
        ("chat_template_kwargs", {"chat_template": "{{ 1 }}"}),
        ("modalities", ["audio"]),
        ("messages", [{"role": "user", "content": [IMAGE]}]),
        ("generation_config", "{}"),
        ("logit_bias", {"99999": 1}),
        ("messages", [{"role": "user", "content": [{"type": "image_url", "image_url": {}}]}]),
        ("messages", [{"role": "user"}]),
        ("messages", [{"role": "user", "content": "\udce9"}]),
    ],
)
def test_what_is_not_served_is_named(client, field, value):
    status, answer = client.post(
        "/chat/completions", {"messages": HELLO, "max_tokens": 1, field: value}
    )
    assert status == 400 and field in answer, answer


def test_no_route_loads_or_unloads_a_model(client):
    root = Client(client.url.removesuffix("/v1"), client.model)
    assert [root.post(route, {})[0] for route in ("/reset", "/load_model")] == [404, 404]


def test_a_taken_port_is_named(chat_folder, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", str(chat_folder), "--port", str(taken.getsockname()[1])]) == 2
    assert "Change --host or --port" in capsys.readouterr().err


def test_a_damaged_model_is_named(chat_folder, tmp_path, capsys):
    weights = shutil.copytree(chat_folder, tmp_path / "packed") / "model.safetensors"
    content = weights.read_bytes()
    weights.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    assert main(["serve", str(weights.parent), "--port", "0"]) == 2
    assert "checksum" in capsys.readouterr().err


def test_huge_bodies_cost_little_under_a_cap_on_memory(server):
    process, client = psutil.Process(server[0].pid), server[1]
    huge, large = (json.dumps({"prompt": "word " * n}).encode() for n in (10**7, 10**6))
    client.reply("abc")
    before = process.rlimit(resource.RLIMIT_DATA)
    process.rlimit(resource.RLIMIT_DATA, (process.memory_info().data + 400 * 10**6, before[1]))
    try:
        with ThreadPoolExecutor(5) as pool:
            posts = [
                pool.submit(client.post, "/completions", body) for body in [huge] * 4 + [large]
            ]
            while not all(post.done() for post in posts):
                assert client.get("/health") == (200, '{"status":"ok"}')
                time.sleep(0.02)
    finally:
        process.rlimit(resource.RLIMIT_DATA, before)
    assert [post.result()[0] for post in posts] == [413] * 4 + [400]
    assert "8,000,000 bytes" in posts[0].result()[1] and str(POSITIONS) in posts[-1].result()[1]


@pytest.mark.slow
def test_memory_is_flat_over_2000_requests(server):
    process, client = psutil.Process(server[0].pid), server[1]

    def ask(number):
        prompt = f"{number * 7919} " * (1 + number % 9)
        if number % 10 == 0:
            assert client.post(f"/nowhere/{number}", {})[0] == 404
        chat = [{"role": "user", "content": prompt}]
        client.reply(chat if number % 3 else prompt, number % 2 == 0, max_tokens=1 + number % 4)

    def memory_after(numbers):
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(ask, numbers))
        return process.memory_info().rss

    warm = memory_after(range(500))
    grown = memory_after(range(500, 2500)) - warm
    print(f"{warm / 1e6:.1f} MB, and {grown / 1e6:.1f} MB more")
    assert grown < 10e6


@pytest.mark.slow
def test_a_stop_lets_short_replies_end_and_tells_long_ones(long_folder, tmp_path):
    folder = long_folder(POSITIONS)
    with serving(folder, tmp_path / "log") as (process, address):
        client = Client(address[1], folder)
        short, long = (client.ask("abc", max_tokens=n, stream=True) for n in (40, POSITIONS - 3))
        next(short), next(long)
        process.terminate()
        assert [*short][-1].choices[0].finish_reason == "length"
        with pytest.raises(openai.APIError, match="is stopping"):
            list(long)
        assert process.wait(30) == 0
    assert "Traceback" not in (tmp_path / "log").read_text()
