"""`vllm serve FOLDER`, with nothing else to tell it about coquant."""

import re
import socket
import sys
import urllib.request
from pathlib import Path

import openai
import pytest

from servers import HELLO, Client, OpenAIContract, running, wait_for

pytestmark = pytest.mark.slow

POSITIONS = 2**15


@pytest.fixture(scope="module")
def positions():
    return POSITIONS


@pytest.fixture(scope="module")
def client(long_folder, tmp_path_factory):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [Path(sys.executable).with_name("vllm"), "serve", long_folder(POSITIONS)]
    command += ["--host", "127.0.0.1", "--port", port, "--kv-cache-memory-bytes", 2**25]
    command += ["--dtype", "float32", "--enforce-eager"]  # or vLLM would round to bfloat16
    log = tmp_path_factory.mktemp("vllm") / "log"
    with running(command, log, "startup complete"):
        assert "the KV cache is packed" in log.read_text()
        yield Client(f"http://127.0.0.1:{port}/v1", command[2])


class TestVllmServer(OpenAIContract):
    pass


def requests_running(client):
    with urllib.request.urlopen(client.url.replace("/v1", "/metrics")) as response:
        return float(re.search(r"num_requests_running\{.*\} (\S+)", response.read().decode())[1])


def test_a_client_that_hangs_up_frees_its_request(client):
    with client.ask(HELLO, max_tokens=POSITIONS - 100, stream=True):
        wait_for(lambda: requests_running(client) == 1, 20)
    wait_for(lambda: requests_running(client) == 0, 20)
    with pytest.raises(openai.APITimeoutError):
        client.ask("abc", max_tokens=POSITIONS - 3, timeout=1)
    wait_for(lambda: requests_running(client) == 0, 20)
