"""Chats, however a log or a data set keeps them, reach the template in transformers' own form."""

import copy
import json

import datasets
import pandas as pd
import pytest
from data.reading import sequences
from tokenizers import processors

from coquant.data.files import read_source

pytestmark = pytest.mark.filterwarnings("error:Skipped in the data", "error:.*start tokens")

TEMPLATE = (
    "{% for t in tools or [] %}({{ t.function.name }} {{ t.function.parameters | tojson }})"
    "{% endfor %}{% for m in messages %}[{{ m.role }}]{{ m.content }}"
    "{% for c in m.tool_calls or [] %}<{{ c.function.name }} {{ c.function.arguments | tojson }}>"
    "{% endfor %}{% endfor %}"
)
SHOWN = (
    '(tide {"type": "object"})[system]Be brief.[user]When?[assistant]<tide {"port": "Oslo"}>'
    '[tool]{"hour": 12}[assistant]Noon.'
)
ARGUMENTS, RESULT, SCHEMA = {"port": "Oslo"}, {"hour": 12}, {"type": "object"}
FUNCTION = {"name": "tide", "parameters": SCHEMA}
TOOLS = [{"type": "function", "function": FUNCTION}]
CALL = {"name": "tide", "arguments": ARGUMENTS}
CALL_AS_TEXT = {"name": "tide", "arguments": json.dumps(ARGUMENTS)}


def say(role, content=None, **more):
    return {"role": role, "content": content, **more}


def around(*middle, system="system"):
    return [say(system, "Be brief."), say("user", "When?"), *middle, say("assistant", "Noon.")]


def openai(call, **more):
    turns = say("assistant", tool_calls=[call]), say("tool", json.dumps(RESULT))
    return {"messages": around(*turns, **more), "tools": TOOLS}


SHAREGPT = {
    "human": "When?",
    "function_call": json.dumps(CALL),
    "observation": json.dumps(RESULT),
    "gpt": "Noon.",
}
LOGS = {
    "transformers": openai({"type": "function", "function": CALL}),
    "OpenAI": openai({"id": "1", "function": CALL_AS_TEXT}, system="developer"),
    "flat calls": openai(CALL_AS_TEXT),
    "OpenAI's functions": {
        "messages": around(say("assistant", function_call=CALL_AS_TEXT), say("function", RESULT)),
        "functions": [FUNCTION],
    },
    "OpenAI's batch file": {"url": "/v1/chat", "body": openai({"function": CALL_AS_TEXT})},
    "a request with its response": {
        "request": {"messages": openai(CALL)["messages"][:-1], "tools": TOOLS},
        "response": {"choices": [{"message": say("assistant", "Noon.")}]},
    },
    "OpenAI's responses": {
        "instructions": "Be brief.",
        "tools": [{"type": "function", **FUNCTION}],
        "input": [
            say("user", [{"type": "input_text", "text": "When?"}]),
            {"type": "function_call", "call_id": "1", **CALL_AS_TEXT},
            {"type": "function_call_output", "call_id": "1", "output": json.dumps(RESULT)},
        ],
        "output": [say("assistant", [{"type": "output_text", "text": "Noon."}], type="message")],
    },
    "ShareGPT": {
        "system": "Be brief.",
        "tools": json.dumps([FUNCTION]),
        "conversations": [{"from": who, "value": text} for who, text in SHAREGPT.items()],
    },
    "calls as roles": {
        "messages": around(say("tool_call", json.dumps([CALL])), say("tool_response", RESULT)),
        "tools": [json.dumps(TOOLS[0])],
    },
    "Anthropic": {
        "system": [{"type": "text", "text": "Be brief."}],
        "tools": [{"name": "tide", "input_schema": SCHEMA}],
        "messages": around(
            say("assistant", [{"type": "tool_use", "id": "1", "name": "tide", "input": ARGUMENTS}]),
            say("user", [{"type": "tool_result", "content": json.dumps(RESULT)}]),
        )[1:],
    },
    "Bedrock": {
        "messages": around(
            say("assistant", [{"toolUse": {"name": "tide", "input": ARGUMENTS}}]),
            say("user", [{"toolResult": {"content": [{"text": json.dumps(RESULT)}]}}]),
        ),
        "tools": TOOLS,
    },
    "Gemini": {
        "systemInstruction": {"parts": [{"text": "Be brief."}]},
        "tools": [{"functionDeclarations": [FUNCTION]}],
        "contents": [
            {"role": "user", "parts": [{"text": "When?"}]},
            {"role": "model", "parts": [{"functionCall": {"name": "tide", "args": ARGUMENTS}}]},
            {"role": "user", "parts": [{"functionResponse": {"name": "tide", "response": RESULT}}]},
            {"role": "model", "parts": [{"text": "Noon."}]},
        ],
    },
    "LangChain": {
        "tools": TOOLS,
        "messages": [
            {"type": "system", "content": "Be brief."},
            {"type": "human", "content": "When?"},
            {"type": "ai", "content": "", "tool_calls": [{"name": "tide", "args": ARGUMENTS}]},
            {"type": "tool", "content": json.dumps(RESULT)},
            {"type": "ai", "content": "Noon."},
        ],
    },
}


@pytest.fixture
def template(tokenizer, monkeypatch):
    monkeypatch.setattr(tokenizer, "chat_template", TEMPLATE)
    return lambda text: monkeypatch.setattr(tokenizer, "chat_template", text)


@pytest.mark.parametrize("log", LOGS)
def test_tool_calls_in_every_log(read, template, tmp_path, log):
    row = copy.deepcopy(LOGS[log])
    (tmp_path / "a.jsonl").write_text(f"{json.dumps(row)}\n" * 2)
    assert read([row]) == SHOWN and row == LOGS[log]
    assert read(tmp_path / "a.jsonl") == f"{SHOWN}\n\n{SHOWN}"


def test_arrow_adds_no_arguments_to_a_call(read, template):
    calls = [CALL, {"name": "wind", "arguments": {"day": "May 3"}}]
    rows = [openai({"function": call}) for call in calls]
    table = datasets.Dataset.from_list(rows)
    assert read(table) == read(table.to_pandas()) == read(table.iter(2)) == read(rows)
    assert '{"day": null}' in read([openai({"name": "wind", "arguments": {"day": None}})])


def test_calls_in_a_row_are_one_turn(read, template):
    chat = [say("user", "When?"), say("assistant", "Wait."), *[say("tool_call", CALL)] * 2]
    assert read(chat) == "[user]When?[assistant]Wait." + '<tide {"port": "Oslo"}>' * 2


@pytest.mark.parametrize("shown", ["c.function.arguments", "'' + c.function.arguments"])
def test_a_template_that_wants_the_arguments_as_text(read, template, shown):
    template(TEMPLATE.replace("c.function.arguments | tojson", shown))
    assert read([LOGS["OpenAI"]]) == read([LOGS["transformers"]]) == SHOWN


def test_what_a_template_does_not_write_is_counted(read, template):
    template("{% for m in messages if m.role != 'tool' %}{{ m.content }}{% endfor %}")
    with pytest.warns(UserWarning, match="1 tool calls that .*1 tool results .*1 tool definitions"):
        read([LOGS["OpenAI"]])
    with pytest.warns(UserWarning, match="1 tool calls that are not JSON"):
        assert read([say("function_call", "tide(Oslo)")]) == "tide(Oslo)"


def test_a_template_without_a_system_role(read, template):
    refusal = "{% if messages[0].role == 'system' %}{{ raise_exception('no') }}{% endif %}"
    template(refusal + TEMPLATE)
    row = {"system": "Be brief.", "messages": [say("user", "When?")]}
    assert read([row]) == "[user]Be brief.\n\nWhen?"
    with pytest.raises(ValueError, match="refuses a conversation: no"):
        read(around())


ASK, GOOD, BAD = say("user", "When is it?"), say("assistant", "At noon."), say("assistant", "No.")
ONE = "[user]When is it?[assistant]At noon."
BOTH = f"{ONE}\n\n[user]When is it?[assistant]No."


@pytest.mark.parametrize(
    "row, shown",
    [
        ({"instruction": "When is it?", "input": "", "output": "At noon."}, ONE),
        (
            {"Instruction": "Add up", "Input": "1 and 2", "Output": "3", "system": "Be brief."},
            "[system]Be brief.[user]Add up\n\n1 and 2[assistant]3",
        ),
        (
            {"instruction": "Why?", "output": "Tides.", "history": [["When is it?", "At noon."]]},
            f"{ONE}[user]Why?[assistant]Tides.",
        ),
        ({"instruction": "Say it", "output": "At noon.", "text": "As written."}, "As written."),
        ({"prompt": "When is it?", "completion": "At noon.", "kind": "a b"}, ONE),
        ({"prompt": "The sky is", "completion": " blue."}, "The sky is blue."),
        ({"prompt": "[user]When is it?[assistant]", "completion": "At noon."}, ONE),
        ({"prompt": [ASK], "completion": [GOOD]}, ONE),
        ({"messages": [ASK], "response": "At noon."}, ONE),
        ({"messages": [ASK, GOOD], "response": "At noon."}, ONE),
        ({"prompt": "When is it?", "chosen": "At noon.", "rejected": "No."}, BOTH),
        ({"prompt": [ASK], "chosen": [GOOD], "rejected": [BAD]}, BOTH),
        ({"prompt": "When is it?", "chosen": [ASK, GOOD], "rejected": [ASK, BAD]}, BOTH),
        ({"chosen": [ASK, GOOD], "rejected": [ASK, BAD]}, BOTH),
        ({"conversations": [ASK], "chosen": GOOD, "rejected": BAD}, BOTH),
        ({"chosen": "Human: Yes", "rejected": "Human: No"}, "Human: Yes\n\nHuman: No"),
    ],
)
def test_prompts_are_read_with_their_replies(read, template, tmp_path, row, shown):
    table = datasets.Dataset.from_list([row] * 2)
    pd.DataFrame([row] * 2).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "a.json").write_text(json.dumps([row] * 2))
    forms = [[row] * 2, table[:], table.iter(2), table.to_pandas(), tmp_path / "a.json"]
    if row.get("completion") != " blue.":  # a table's cells lose their first spaces
        forms.append(tmp_path / "a.csv")
    for data in forms:
        assert read(data) == f"{shown}\n\n{shown}"


def test_what_lies_beside_a_chat_is_counted(read, template):
    with pytest.warns(UserWarning, match="1 replies beside finished chats"):
        assert read([{"messages": [ASK, GOOD], "response": "ok"}]) == ONE
    with pytest.warns(UserWarning, match="column 'context', which has more text"):
        assert read([{"messages": [ASK], "context": "Tides. " * 99, "response": "At noon."}]) == ONE


def test_columns_can_be_named_as_a_prompt_and_a_reply(tmp_path):
    (path := tmp_path / "a.csv").write_text("q,a,output,prompt\nWhen is it?,At noon.,x y,z z\n")
    (chat,) = read_source(str(path), "Q,a", 100, "train")
    assert chat.messages == [ASK, GOOD]
    assert list(read_source(str(path), "prompt", 100, "train")) == ["z z"]


def wrapping(tokenizer, form):
    own = copy.deepcopy(tokenizer)
    own.backend_tokenizer.post_processor = processors.TemplateProcessing(
        single=form, special_tokens=[("<s>", 1), ("<unk>", 0)]
    )
    return own


def test_the_start_token_is_never_doubled(llama, tokenizer):
    own = wrapping(tokenizer, "<s> $A")
    own.chat_template = "<s>" + TEMPLATE
    chats = [[say("user", f"Is {n} odd?")] for n in range(9)]
    texts = [own.apply_chat_template(chat, tokenize=False) for chat in chats]
    assert sequences(llama, texts, own) == sequences(llama, chats, own)
    for data in (texts, [{"text": f" <s>{text}"} for text in texts], "".join(texts)):
        for length in range(4, 20):  # so that some window starts where a chat does
            for ids in sequences(llama, data, own, seq_len=length):
                assert ids[0] == 1 and ids[1:2] != [1]
    with pytest.warns(UserWarning, match="9 sequences open with two start tokens"):
        sequences(llama, own(texts))


def test_nor_is_the_end_token(llama, tokenizer):
    own = wrapping(tokenizer, "<s> $A <unk>")
    assert sequences(llama, "<s>Hi<unk>", own) == sequences(llama, "Hi", own)
