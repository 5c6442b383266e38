import json
import math
from html.parser import HTMLParser

import pytest
import torch

from coquant.evaluation.likelihood import evaluate
from coquant.evaluation.report import render_report
from coquant.evaluation.tasks import run_tasks
from coquant.models.install import Packed
from helpers import logits, tokens


def test_figures_agree_with_torch_and_transformers(llama, packed_llama):
    ids = tokens(3, 100)
    got = evaluate(packed_llama, list(ids), llama)
    p, q = (
        torch.distributions.Categorical(logits=logits(m, ids)[:, :-1])
        for m in (llama, packed_llama)
    )
    divergence = torch.distributions.kl_divergence(p, q)
    assert got["float_perplexity"] == pytest.approx(
        math.exp(llama(ids, labels=ids).loss.item()), rel=1e-4
    )
    assert got["kl"] == pytest.approx(divergence.mean().item(), rel=1e-3)
    assert got["kl_stderr"] == pytest.approx(divergence.mean(1).std().item() / 3**0.5, rel=1e-2)
    assert got["top_agreement"] == pytest.approx((p.mode == q.mode).float().mean().item())


def test_a_task_on_local_rows(packed_llama, tokenizer, text, tmp_path):
    words, rows = text.split(), []
    for goal, *answers in zip(words[:12], words[12:24], words[24:36], strict=True):
        prompt, scores = f"Question: {goal}\nAnswer:", []
        for answer in answers:
            ids = torch.tensor([tokenizer(f"{prompt} {answer}").input_ids])
            scores.append(
                logits(packed_llama, ids)
                .log_softmax(-1)[0, :-1]
                .gather(1, ids[:, 1:].T)[len(prompt) - 1 :]
                .sum()
            )
        best = int(scores[1] > scores[0])
        rows.append(
            {
                "goal": goal,
                "sol1": answers[0],
                "sol2": answers[1],
                "label": best if len(rows) < 9 else 1 - best,
            }
        )
    (tmp_path / "piqa.jsonl").write_text("\n".join(map(json.dumps, rows)))
    result = run_tasks(packed_llama, tokenizer, [str(tmp_path / "piqa.jsonl")])["piqa"]
    assert result["acc"] == 0.75 and result["acc_stderr"] > 0


def test_the_report_is_self_contained_and_keeps_names_as_text(packed_llama):
    class Page(HTMLParser):
        tags, text = [], ""

        def handle_starttag(self, tag, attributes):
            self.tags.append((tag, dict(attributes)))

        def handle_data(self, data):
            self.text += data

    name, page = '<script>alert("{{7*7}}")</script>', Page()
    page.feed(render_report(packed_llama, name))
    assert name in page.text and "script" not in dict(page.tags)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 5 and all(source.startswith("data:image/svg") for source in sources)
    for site, errors in Packed.of(packed_llama).errors.items():
        assert site in page.text and f"{errors['measured']:.2%}" in page.text
        assert 0.2 < errors["measured"] / errors["predicted"] < 2
