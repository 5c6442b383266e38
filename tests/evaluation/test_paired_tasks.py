import json
import random

import pytest
import torch
from lm_eval.models.huggingface import HFLM
from tie_free import tie_free_tokens

from bench.accuracy import paired_tasks
from bench.accuracy.shared_prefixes import PrefixSharingLM
from coquant.evaluation.tasks import run_tasks
from helpers import quantized, tiny, tokens


def questions(contexts):
    """Answers to each, two of which start alike; and a context that differs at its end."""
    requests = []
    for context in contexts.tolist():
        answers = [tokens(1, random.randint(1, 6), random.randrange(99))[0].tolist() for _ in "abc"]
        requests += [(None, context, answer) for answer in (*answers, answers[0] + [5])]
        requests.append((None, [*context[:-1], 7], answers[0]))
    return requests


@pytest.mark.parametrize("family", ["Llama 3", "GPT-2"])
def test_trees_give_the_scores_of_separate_passes(family, tokenizer):
    model, requests = tiny(family), questions(tokens(12, 30))
    greedy = model.generate(tokens(1, 9), max_new_tokens=2, do_sample=False)[0].tolist()
    requests.append((None, greedy[:9], greedy[9:]))
    expected = HFLM(model, tokenizer=tokenizer)._loglikelihood_tokens(requests)
    lengths = []
    model.get_input_embeddings().register_forward_pre_hook(
        lambda _, x: lengths.append(x[0].numel())
    )
    got = PrefixSharingLM(model, tokenizer=tokenizer)._loglikelihood_tokens(requests)
    torch.testing.assert_close(torch.tensor(got), torch.tensor(expected), atol=1e-4, rtol=0)
    assert got[-1][1] and len(lengths) > 1 and sum(lengths) < 12 * 50 + 10


def test_a_packed_cache_sees_the_tree(packed_llama, tokenizer):
    requests = [(None, row[:4], row[4:]) for row in tie_free_tokens(packed_llama, 3, 7).tolist()]
    got, expected = (
        torch.tensor(kind(packed_llama, tokenizer=tokenizer)._loglikelihood_tokens(requests))
        for kind in (PrefixSharingLM, HFLM)
    )
    torch.testing.assert_close(got, expected, atol=1e-3, rtol=0)


def test_a_sliding_window_is_refused(tokenizer):
    scorer = PrefixSharingLM(tiny("Mistral"), tokenizer=tokenizer)
    scorer.checks = True
    with pytest.raises(ValueError, match="cannot share prefixes"):
        scorer._loglikelihood_tokens(questions(tokens(1, 30)))


def test_errors_are_paired():
    right = torch.tensor([1.0, 0] * 50)
    better = torch.cat([torch.ones(8), right[8:]])  # gains four of a hundred
    models = {n: {"task": torch.stack([r, r])} for n, r in (("float", better), ("ours", right))}
    scores, (difference,) = paired_tasks.tables(models)
    assert scores[1]["accuracy"] == "50.00 ± 5.03"
    assert difference["accuracy"] == "+4.00 ± 1.97"  # sqrt(0.04 × 0.96 / 99)


@pytest.mark.slow
def test_the_command(float_folder, tokenizer, text, tmp_path, monkeypatch):
    words, model = text.split(), tiny(num_hidden_layers=3)
    rows = [
        {"goal": words[i], "sol1": words[i + 1], "sol2": words[i + 2], "label": i % 2}
        for i in range(40)
    ]
    (task := tmp_path / "piqa.jsonl").write_text("\n".join(map(json.dumps, rows)))
    quantized(model).save_pretrained(tmp_path / "packed")
    monkeypatch.setattr(paired_tasks, "RESULTS", tmp_path)
    given = tmp_path / "work", float_folder, f"ours={tmp_path / 'packed'}", "--tasks", task
    paired_tasks.main([*map(str, given)])
    expected = run_tasks(model, tokenizer, [str(task)])["piqa"]["acc_norm"]
    page = (tmp_path / "model/tasks.md").read_text()
    assert f"| float | {100 * expected:.1f} |" in page and "| float − ours |" in page
