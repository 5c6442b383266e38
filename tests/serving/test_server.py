import shutil
import socket
import sys

import openai
import psutil
import pytest

from coquant.cli import main
from servers import HELLO, Client, OpenAIContract, running, wait_for

POSITIONS = 2**17  # a reply of this length would outlast the client's patience


def serving(folder, log):
    command = [sys.executable, "-m", "coquant", "serve", folder, "--port", 0]
    return running(command, log, r"Serving .* at (\S+)")


@pytest.fixture(scope="module")
def positions():
    return POSITIONS


@pytest.fixture(scope="module")
def server(long_folder):
    folder = long_folder(POSITIONS)
    with serving(folder, folder.parent / "log") as (process, address):
        children = psutil.Process(process.pid).children(recursive=True)
        yield process, Client(address[1], folder)
    assert process.returncode == 0 and "Traceback" not in (folder.parent / "log").read_text()
    wait_for(lambda: not any(map(is_alive, children)), 30)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture(scope="module")
def client(server):
    return server[1]


class TestServer(OpenAIContract):
    pass


def test_it_listens_on_loopback_alone(server):
    sockets = psutil.Process(server[0].pid).net_connections()
    assert [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN] == ["127.0.0.1"]


def test_a_client_that_hangs_up_frees_the_model(client, continuation):
    """The model serves one request at a time, so the next one would wait."""
    with client.ask(HELLO, max_tokens=None, stream=True) as stream:
        next(chunk for chunk in stream if chunk.choices[0].delta.content)
    assert client.reply("abc", timeout=30)[0] == continuation("abc", 12)
    with pytest.raises(openai.APITimeoutError):
        client.ask("abc", max_tokens=POSITIONS - 3, timeout=0.5)
    assert client.reply("abc", timeout=30)[0] == continuation("abc", 12)


@pytest.mark.parametrize(
    "field, value",
    [
        ("n", 2),
        ("logprobs", True),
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


@pytest.mark.slow
def test_a_damaged_model_is_named(chat_folder, tmp_path, capsys):
    weights = shutil.copytree(chat_folder, tmp_path / "packed") / "model.safetensors"
    content = weights.read_bytes()
    weights.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    assert main(["serve", str(weights.parent), "--port", "0"]) == 2
    assert "checksum" in capsys.readouterr().err


@pytest.mark.slow
def test_the_server_stops_when_the_model_dies(chat_folder, tmp_path):
    with serving(chat_folder, tmp_path / "log") as (process, _):
        children = psutil.Process(process.pid).children()
        max(children, key=lambda child: child.memory_info().rss).kill()
        assert process.wait(60) == 2
    assert "process died" in (tmp_path / "log").read_text()
