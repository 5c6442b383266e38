"""The benchmarks' yardstick."""

import shutil

import pytest
import torch
from transformers import AutoTokenizer

from bench.accuracy.judge import Judge, logits_of, mean_kl
from bench.accuracy.texts import QUESTIONS
from coquant.data.cues import CHAT
from helpers import tiny


@torch.no_grad()
def test_each_kind_gets_its_kl_and_a_chat_counts_only_the_reply(float_folder, text, tmp_path):
    folder = shutil.copytree(float_folder, tmp_path / "model")
    template = "{{ messages[0].content }}>"
    AutoTokenizer.from_pretrained(folder, chat_template=template).save_pretrained(folder)
    (tmp_path / "test").mkdir()
    (tmp_path / "test/words.txt").write_text(text, encoding="utf-8")
    judge, other = Judge(str(folder), tmp_path, tmp_path, 2, 32), tiny(seed=1)
    scores, samples = judge.scores(logits_of(other), "test"), judge.samples("test")
    assert [start for _, start in samples["chat"]] == list(map(len, QUESTIONS["test"]))
    for kind in ("words", "chat"):
        divergences = []
        for ids, start in samples[kind]:
            p, q = (m(ids[None]).logits[0, start:-1].log_softmax(-1) for m in (judge.model, other))
            divergences.append((p.exp() * (p - q)).sum(-1))
        assert scores[kind].kl == pytest.approx(torch.cat(divergences).mean().item(), rel=1e-3)
    assert mean_kl(scores) == pytest.approx((scores["words"].kl * scores["chat"].kl) ** 0.5)


def test_no_question_is_used_twice():
    questions = [*CHAT, *QUESTIONS["tune"], *QUESTIONS["test"]]
    assert len(set(questions)) == len(questions)
