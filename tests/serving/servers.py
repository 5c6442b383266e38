"""Real servers on loopback, and what the official client must find at either of them."""

import json
import os
import re
import signal
import subprocess
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import openai
import pytest

GREEDY = {"temperature": 0, "max_tokens": 12}
HELLO = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "hello"}]


def wait_for(condition, seconds=600):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result


@contextmanager
def running(command, log, ready):
    """The process, and the match of `ready` in its output. It is stopped as by Ctrl-C."""
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=output,
            stderr=output,
            start_new_session=True,
            # A job in the background of a shell inherits an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    def started():
        assert process.poll() is None, log.read_text()[-6000:]
        return re.search(ready, log.read_text())

    try:
        yield process, wait_for(started)
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(60)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise


@contextmanager
def served(folder, *flags):
    """A client of `coquant serve` on a thread of this process, which spares the start of Python."""
    from coquant.cli import parser
    from coquant.cli.serving import open_server
    from coquant.serving.server.running import listen

    options = parser().parse_args(["serve", str(folder), *map(str, flags)])
    server = open_server(options)
    with listen("127.0.0.1", 0) as listener, ThreadPoolExecutor(1) as pool:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        client = Client(url, server.name, options.api_key or "unused")
        client.engine = server.engine
        run = pool.submit(server.run, listener)
        try:
            yield client
        finally:
            server.stop()
            run.result()


class Client:
    def __init__(self, url, model, key="unused"):
        self.url, self.model = url, str(model)
        self.openai = openai.OpenAI(base_url=url, api_key=key, max_retries=0, timeout=120)

    def ask(self, prompt, **options):
        """A text is completed, and a list of messages is answered."""
        options = {"model": self.model} | GREEDY | options
        if isinstance(prompt, str):
            return self.openai.completions.create(prompt=prompt, **options)
        return self.openai.chat.completions.create(messages=prompt, **options)

    def reply(self, prompt, stream=False, **options):
        """The text, and why it ended."""
        answer = self.ask(prompt, stream=stream, **options)
        choices = [choice for part in (answer if stream else [answer]) for choice in part.choices]
        if isinstance(prompt, str):
            pieces = [choice.text for choice in choices]
        else:
            pieces = [(c.delta if stream else c.message).content or "" for c in choices]
        return "".join(pieces), choices[-1].finish_reason

    def post(self, route, body, **headers):
        """The status and the answer, for what the official client would not send."""
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"} | headers
        return self.send(urllib.request.Request(self.url + route, data, headers))

    def get(self, path, **headers):
        return self.send(urllib.request.Request(self.url.removesuffix("/v1") + path, None, headers))

    def metric(self, name):
        """None until it has first been counted."""
        found = re.search(rf"(?m)^{re.escape(name)} (.*)", self.get("/metrics")[1])
        return found and float(found[1])

    @staticmethod
    def send(request):
        try:
            with urllib.request.urlopen(request) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()


class OpenAIContract:
    """Needs the fixtures `client`, and `continuation` for the served model."""

    @pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])
    @pytest.mark.parametrize("prompt", ["abc", HELLO], ids=["completion", "chat"])
    def test_replies_are_those_of_generate(self, client, continuation, prompt, stream):
        expected = continuation(prompt, 12)
        assert client.reply(prompt, stream) == (expected, "length")
        stop = expected[6:8]
        cut = expected.partition(stop)[0]
        assert client.reply(prompt, stream, stop=["never", stop]) == (cut, "stop")

    def test_a_stop_does_not_start_in_the_prompt(self, client, continuation):
        expected = continuation("abc", 12)
        assert client.reply("abc", stop="bc" + expected[0]) == (expected, "length")

    def test_usage_counts_tokens(self, client):
        *_, last = client.ask("abc", stream=True, stream_options={"include_usage": True})
        for usage in (last.usage, client.ask("abc").usage):
            assert (usage.prompt_tokens, usage.completion_tokens) == (3, 12)

    def test_clients_at_once_get_their_own_replies(self, client, continuation):
        prompts = [letter * (1 + 5 * index) for index, letter in enumerate("abcdef")]
        with ThreadPoolExecutor(len(prompts)) as pool:
            replies = list(pool.map(client.reply, prompts, [False, True] * 3))
        assert replies == [(continuation(prompt, 12), "length") for prompt in prompts]

    def test_a_seed_repeats_a_sample(self, client):
        first, again, other = (client.reply("abc", temperature=1, seed=s) for s in (0, 0, 1))
        assert first == again != other

    @pytest.mark.parametrize("stream", [False, True])
    def test_a_long_prompt_is_refused(self, client, continuation, positions, stream):
        text = "x" * (positions + 1)
        for prompt in (text, [{"role": "user", "content": text}]):
            with pytest.raises(openai.BadRequestError, match=str(positions)):
                client.ask(prompt, stream=stream)
        assert client.reply("abc")[0] == continuation("abc", 12)

    @pytest.mark.parametrize(
        "route, body, cause",
        [
            ("/completions", b"{not json", "JSON"),
            ("/completions", {"prompt": "a", "max_tokens": -1}, "max_tokens"),
            ("/completions", {"prompt": "a", "temperature": "hot"}, "temperature"),
            ("/completions", {"prompt": ""}, "empty"),
            ("/chat/completions", {}, "messages"),
            ("/chat/completions", {"messages": "hello"}, "messages"),
            ("/chat/completions", {"messages": [{"role": "user", "content": "forbidden"}]}, "talk"),
        ],
    )
    def test_a_malformed_request_is_refused(self, client, continuation, route, body, cause):
        status, answer = client.post(route, body)
        assert status == 400 and cause in answer, answer
        assert client.reply("abc")[0] == continuation("abc", 12)

    def test_only_the_given_model_is_served(self, client, float_folder):
        assert [model.id for model in client.openai.models.list()] == [client.model]
        with pytest.raises(openai.NotFoundError):
            client.ask("abc", model=str(float_folder))
