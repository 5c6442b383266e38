import copy

import pytest
import torch
import torch.nn.functional as F
from torchao.quantization import quantize_
from transformers import (
    AutoConfig,
    AutoModelForSeq2SeqLM,
    AutoModelForSpeechSeq2Seq,
    BartForSequenceClassification,
    T5Model,
    WhisperFeatureExtractor,
    WhisperTokenizer,
    pipeline,
)

import coquant
from bench.sweep import worst_error
from helpers import EIGHT_BITS, VOCABULARY, logits, quantized, tokens

pytestmark = pytest.mark.filterwarnings("ignore:Left in float", "ignore:More varied")

_TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}
_T5 = {"d_kv": 16, "d_ff": 96, "num_layers": 2, "num_heads": 4}
_STACKS = {
    f"{side}_{name}": value
    for side in ("encoder", "decoder")
    for name, value in (("layers", 2), ("attention_heads", 4), ("ffn_dim", 96))
}
_SPEECH = {"num_mel_bins": 8, "max_source_positions": 24, "max_target_positions": 64}
KINDS = {
    "T5": ("t5", _T5),
    "Flan-T5": ("t5", _T5 | {"feed_forward_proj": "gated-gelu", "tie_word_embeddings": False}),
    "BART": ("bart", _STACKS | {"init_std": 0.08, "forced_eos_token_id": None}),
    "Whisper": ("whisper", _STACKS | _SPEECH | {"init_std": 0.08, "begin_suppress_tokens": None}),
}


def build(kind):
    model_type, settings = KINDS[kind]
    torch.manual_seed(0)
    config = AutoConfig.for_model(
        model_type, vocab_size=VOCABULARY, d_model=64, **_TOKENS, **settings
    )
    auto = AutoModelForSpeechSeq2Seq if kind == "Whisper" else AutoModelForSeq2SeqLM
    model = auto.from_config(config).eval()
    if kind == "Flan-T5":  # its head is stored apart, whatever its config says
        model.lm_head.weight = torch.nn.Parameter(torch.randn(VOCABULARY, 64) / 8)
    return model


def source(model, count=2, seed=1):
    """The encoder's arguments; texts are of unequal length."""
    if model.main_input_name == "input_ids":
        mask = torch.arange(20) < 20 - 3 * (torch.arange(count) % 2)[:, None]
        return {"input_ids": tokens(count, 20, seed), "attention_mask": mask.long()}
    generator = torch.Generator().manual_seed(seed)
    return {"input_features": torch.randn(count, 8, 48, generator=generator)}


@torch.no_grad()
def read(model, written=None, **options):
    written = tokens(2, 12, seed=2) if written is None else written
    return model(**source(model), decoder_input_ids=written, **options).logits


def generate(model, **options):
    return model.generate(**source(model), max_new_tokens=8, min_new_tokens=8, **options)


@pytest.fixture(scope="module", params=KINDS)
def pair(request):
    original = build(request.param)
    return original, quantized(original, data=source(original, 8, seed=0), **EIGHT_BITS)


def test_both_stacks_are_packed_and_track_the_float_model(pair):
    original, model = pair
    assert worst_error(read(model), read(original)) < 0.08
    assert torch.equal(read(model, use_cache=False), read(model))
    linears = [m for m in model.modules() if isinstance(m, torch.nn.Linear)]
    tables = [model.get_decoder().embed_tokens, model.get_input_embeddings()]
    assert all(isinstance(m.weight, coquant.SubspaceQuantizedTensor) for m in linears + tables)


def test_generating_packs_both_caches(pair):
    original, model = pair
    output = generate(model, return_dict_in_generate=True, output_logits=True)
    expected = read(original, output["sequences"][:, :-1])
    assert worst_error(torch.stack(output["logits"], 1), expected) < 0.08
    for half in (output["cache"].self_attention_cache, output["cache"].cross_attention_cache):
        assert [layer.keys.dtype for layer in half.layers] == [torch.uint8] * 2


@pytest.mark.parametrize("beams", [1, 3])
def test_every_cache_finds_what_recomputing_does(pair, beams):
    model = pair[1]
    expected = generate(model, num_beams=beams, use_cache=False)
    assert torch.equal(generate(model, num_beams=beams), expected)
    assert torch.equal(generate(model, num_beams=beams, cache_implementation="static"), expected)


@pytest.mark.slow
@pytest.mark.parametrize("pair", ["Whisper"], indirect=True)
def test_compile(pair):
    torch._dynamo.reset()
    model, options = pair[1], {"return_dict_in_generate": True, "output_logits": True}
    output = generate(coquant.compile(model, backend="eager"), **options)
    expected = read(model, output["sequences"][:, :-1])
    assert worst_error(torch.stack(output["logits"], 1), expected) < 0.05


def test_a_checkpoint_opens_whole(pair, tmp_path):
    model = pair[1]
    model.save_pretrained(tmp_path)
    for loaded in (coquant.load(tmp_path), type(model).from_pretrained(tmp_path)):
        assert torch.equal(read(loaded), read(model))
        assert torch.equal(generate(loaded), generate(model))
        assert coquant.footprint(loaded) == coquant.footprint(model)


def test_the_decoder_writes_the_same_for_the_same_seed(tokenizer, text):
    model, texts = build("BART"), [text[:40], text[40:70], text[70:90]]
    state = torch.get_rng_state()
    first, again, other = (
        [
            b.written.tolist()
            for b in coquant.calibrate(model, texts, tokenizer=tokenizer, seed=s).batches
        ]
        for s in (0, 0, 1)
    )
    assert first == again != other and len(first) == 3
    assert torch.equal(torch.get_rng_state(), state)


def test_features_as_people_hold_them():
    model = build("Whisper")
    features = source(model, 3)["input_features"]
    for data in (
        features,
        features.numpy(),
        {"input_features": list(features.numpy())},
        ({"input_features": row.tolist(), "text": "unused"} for row in features),
        [features[:2].double(), features[2]],
    ):
        batches = coquant.calibrate(model, data).batches
        assert torch.equal(torch.cat([b.kwargs["input_features"] for b in batches]), features)


@pytest.mark.parametrize(
    "data, message",
    [
        (None, "cannot write its own inputs"),
        ("some text", "what its processor returns"),
        (["some text"], "what its processor returns"),
        (tokens(), "what its processor returns"),
        ([torch.zeros(16000)], "what its processor returns"),
        (torch.zeros(2, 8, 30), "of length 48"),
        ([], "empty"),
        (torch.full((1, 8, 48), torch.nan), "NaN"),
    ],
)
def test_what_is_not_speech_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        coquant.calibrate(build("Whisper"), data)


def test_a_model_without_a_head_is_refused_but_its_encoder_is_served():
    model = T5Model(build("T5").config).eval()
    with pytest.raises(ValueError, match=r"get_encoder\(\)"):
        coquant.calibrate(model, tokens())
    original = copy.deepcopy(model.get_encoder())
    with torch.no_grad():
        got = quantized(original, **EIGHT_BITS)(tokens(seed=1))[0]
        assert worst_error(got, original(tokens(seed=1))[0]) < 0.08


def test_a_classifier_whose_decoder_reads_the_input(tmp_path):
    config = build("BART").config
    config.num_labels = 32  # A few logits can all be near zero, where no relative error is small.
    original = BartForSequenceClassification(config).eval()
    data, ids = (F.pad(tokens(8, 20, seed).clamp(min=3), (0, 1), value=2) for seed in (0, 1))
    model = quantized(original, data=data, **EIGHT_BITS)
    model.save_pretrained(tmp_path)
    assert worst_error(logits(model, ids), logits(original, ids)) < 0.03
    assert torch.equal(logits(coquant.load(tmp_path), ids), logits(model, ids))


def test_a_pipeline():
    original = build("Whisper")
    model = quantized(original, data=source(original, 4, seed=0), **EIGHT_BITS)
    words = ["<|endoftext|>", "<|startoftranscript|>", *(f"w{i}" for i in range(2, VOCABULARY))]
    tokenizer = WhisperTokenizer({word: i for i, word in enumerate(words)}, [])
    tokenizer.add_special_tokens({"extra_special_tokens": ["<|startofprev|>", "<|notimestamps|>"]})
    extractor = WhisperFeatureExtractor(feature_size=8, chunk_length=1, hop_length=333)
    audio, options = torch.randn(12000).numpy(), {"max_new_tokens": 8, "num_beams": 1}
    features = extractor(audio, sampling_rate=16000, return_tensors="pt").input_features
    recognise = pipeline(
        "automatic-speech-recognition", model, tokenizer=tokenizer, feature_extractor=extractor
    )
    expected = tokenizer.decode(model.generate(features, **options)[0], skip_special_tokens=True)
    assert expected and recognise(audio, generate_kwargs=options)["text"] == expected


@pytest.mark.parametrize("head_bits", [8, None])
def test_an_offloaded_head_that_the_config_wrongly_ties(head_bits, tmp_path):
    original = build("Flan-T5")
    original.save_pretrained(tmp_path / "float")
    model = AutoModelForSeq2SeqLM.from_pretrained(
        tmp_path / "float", device_map={"": "disk"}, offload_folder=tmp_path / "offload"
    )
    calibration = coquant.calibrate(model, tokens(1, 20))
    quantize_(model, coquant.coquant_config(calibration, low_bits=8, head_bits=head_bits))
    model.save_pretrained(tmp_path / "packed")
    assert worst_error(read(coquant.load(tmp_path / "packed")), read(original)) < 0.15
