"""Embedding models and classifiers: their calibration, and their agreement with the float model."""

import copy
import json

import pytest
import torch
import torch.nn.functional as F
import transformers
from sentence_transformers import SentenceTransformer
from torchao.quantization import quantize_

import coquant
from coquant.cli import main
from coquant.data.batches import make_batches
from helpers import EIGHT_BITS, tokens

pytestmark = pytest.mark.filterwarnings("ignore:Left in float", "ignore:More varied")

SIZES = {"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 2, "vocab_size": 211}
SIZES |= {"num_attention_heads": 4, "initializer_range": 0.1}


@pytest.fixture(scope="module")
def sentences(text):
    return [text[start : start + 20 + start % 7].strip() for start in range(0, 5000, 30)]


def saved(folder, tokenizer, kind=transformers.BertModel, pooling=None):
    kind(transformers.BertConfig(**SIZES)).save_pretrained(folder)
    own = copy.deepcopy(tokenizer)
    own.pad_token = "<unk>"
    own.save_pretrained(folder)
    if pooling:
        steps = {"": "Transformer", "1_Pooling": "Pooling"}
        modules = [
            {"idx": i, "name": str(i), "path": path, "type": f"sentence_transformers.models.{step}"}
            for i, (path, step) in enumerate(steps.items())
        ]
        (folder / "modules.json").write_text(json.dumps(modules))
        (folder / "1_Pooling").mkdir()
        modes = {f"pooling_mode_{mode}": mode == pooling for mode in ("cls_token", "mean_tokens")}
        settings = modes | {"word_embedding_dimension": 64}
        (folder / "1_Pooling/config.json").write_text(json.dumps(settings))
    return str(folder)


def cosines(model, original, sentences):
    return F.cosine_similarity(
        *(m.encode(sentences, convert_to_tensor=True) for m in (model, original))
    )


def test_a_sentence_transformer(tokenizer, sentences, tmp_path):
    original = SentenceTransformer(saved(tmp_path / "float", tokenizer, pooling="cls_token"))
    model = copy.deepcopy(original)
    model.max_seq_length = 24
    calibration = coquant.calibrate(model, sentences)
    assert max(batch.tokens.shape[1] for batch in calibration.batches) == 24
    model.max_seq_length = original.max_seq_length
    quantize_(model, coquant.coquant_config(calibration, **EIGHT_BITS))
    assert 0.999 < cosines(model, original, sentences).min() < 1 - 1e-6
    model.save(str(tmp_path / "packed"))
    loaded = SentenceTransformer(str(tmp_path / "packed"))
    assert (loaded.encode(sentences) == model.encode(sentences)).all()


def test_layers_around_the_transformer_stay_in_float(tokenizer, sentences, tmp_path):
    model = SentenceTransformer(saved(tmp_path, tokenizer, pooling="mean_tokens"))
    model.append(projection := torch.nn.Linear(64, 8))
    with pytest.warns(UserWarning, match=r"Left in float: .* \(outside the transformer\)"):
        quantize_(model, coquant.coquant_config(coquant.calibrate(model, sentences)))
    assert type(projection.weight) is torch.nn.Parameter


def test_a_pair_of_texts_keeps_its_segments():
    model, ids = transformers.BertModel(transformers.BertConfig(**SIZES)), tokens(2, 9)
    types = (torch.arange(9) > 3).long().expand(2, -1)
    ragged = {
        "input_ids": [ids[0].tolist(), ids[1, :6].tolist()],
        "token_type_ids": [types[0].tolist(), types[1, :6].tolist()],
    }
    for data in ({"input_ids": ids, "token_type_ids": types}, ragged):
        batches = make_batches(model, data, None, None, None, 0)
        assert [batch.kwargs["token_type_ids"][0, :6].tolist() for batch in batches] == [
            [0, 0, 0, 0, 1, 1]
        ] * 2


def run(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture
def files(sentences, tmp_path):
    (tmp_path / "train.txt").write_text("\n".join(sentences[20:]))
    (tmp_path / "test.json").write_text(json.dumps(sentences[:20]))
    return ["--data", tmp_path / "train.txt", "--samples", 16, "--seq-len", 64], [
        "--data",
        tmp_path / "test.json",
    ]


@pytest.mark.parametrize("pooling", ["cls_token", "mean_tokens"])
def test_the_commands_give_the_cosine(tokenizer, sentences, files, tmp_path, capsys, pooling):
    source, packed = saved(tmp_path / "float", tokenizer, pooling=pooling), tmp_path / "packed"
    held_out = run(capsys, "quantize", source, "-o", packed, *files[0])["held_out"]
    result = run(capsys, "eval", packed, "--against", source, *files[1])
    expected = cosines(
        SentenceTransformer(str(packed)), SentenceTransformer(source), sentences[:20]
    )
    assert result["texts"] == 20
    assert 1 - result["cosine"] == pytest.approx(1 - float(expected.mean()), rel=0.05)
    assert 1 - held_out["cosine"] == pytest.approx(1 - result["cosine"], rel=0.4)
    assert main(["eval", str(packed), *map(str, files[1])]) == 2
    assert "--against" in capsys.readouterr().err


@torch.no_grad()
def test_the_commands_give_a_classifiers_kl(tokenizer, sentences, files, tmp_path, capsys):
    kind, packed = transformers.BertForSequenceClassification, tmp_path / "packed"
    source = saved(tmp_path / "float", tokenizer, kind)
    assert run(capsys, "quantize", source, "-o", packed, *files[0])["held_out"]["kl"] > 0
    inputs = [torch.tensor([tokenizer(text)["input_ids"]]) for text in sentences[:20]]
    q, p = (
        torch.cat([model(ids).logits for ids in inputs]).log_softmax(-1)
        for model in (coquant.load(packed), kind.from_pretrained(source))
    )
    expected = float(F.kl_div(q, p, reduction="batchmean", log_target=True))
    assert run(capsys, "eval", packed, "--against", source, *files[1])["kl"] == pytest.approx(
        expected, rel=0.01
    )


def test_eval_compares_an_encoder_decoder(tokenizer, sentences, tmp_path, capsys):
    config = transformers.T5Config(
        vocab_size=211,
        d_model=32,
        d_kv=8,
        d_ff=32,
        num_layers=1,
        num_heads=4,
        decoder_start_token_id=0,
    )
    for name in ("one", "other"):
        transformers.T5ForConditionalGeneration(config).save_pretrained(tmp_path / name)
        tokenizer.save_pretrained(tmp_path / name)
    (tmp_path / "a.json").write_text(json.dumps(sentences[:2]))
    command = ["eval", tmp_path / "one", "--data", tmp_path / "a.json", "--against"]
    assert run(capsys, *command, tmp_path / "one")["kl"] == pytest.approx(0, abs=1e-6)
    assert run(capsys, *command, tmp_path / "other")["kl"] > 0.01
