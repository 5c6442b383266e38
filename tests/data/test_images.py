"""A vision-language model is calibrated on images with text, and its vision tower is packed."""

import copy
import json

import datasets
import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file
from torch.utils.data import DataLoader
from torchao.quantization import quantize_

import coquant
from coquant.cli import main
from coquant.data.batches import held_out_windows, make_batches
from coquant.models import upcasting
from helpers import EIGHT_BITS, distance, tiny, tokens

pytestmark = pytest.mark.filterwarnings(
    "ignore:Left in float", "ignore:More varied", "error:Skipped in the data"
)

IMAGE = 103  # the id after the tokenizer's own
TOWER = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2}
TOWER |= {"num_attention_heads": 2, "image_size": 16, "patch_size": 4, "initializer_range": 0.08}
TEMPLATE = (
    "{% for m in messages %}[{{ m.role }}]{% for p in m.content %}"
    "{{ '<image>' if p.type == 'image' else p.text }}{% endfor %}{% endfor %}"
    "{{ '[assistant]' if add_generation_prompt }}"
)


def vision_language(family="LLaVA"):
    torch.manual_seed(0)
    text = tiny("Gemma 3" if family == "Gemma 3" else "Llama 2").config.to_dict()
    parts = {"text_config": text, "vision_config": TOWER, "image_token_id": IMAGE}
    if family == "LLaVA":
        parts["vision_config"] = TOWER | {"model_type": "clip_vision_model"}
        config = transformers.LlavaConfig(**parts)
    elif family == "Gemma 3":
        config = transformers.Gemma3Config(**parts, mm_tokens_per_image=16)
    elif family == "SmolVLM":
        config = transformers.Idefics3Config(**parts, scale_factor=1, pad_token_id=0)
    else:
        text["rope_parameters"] = {
            "rope_type": "default",
            "rope_theta": 1e4,
            "mrope_section": [2, 3, 3],
        }
        tower = {"depth": 2, "embed_dim": 32, "hidden_size": 64, "num_heads": 2, "patch_size": 4}
        text = {key: value for key, value in text.items() if key not in ("model_type", "head_dim")}
        config = transformers.Qwen2VLConfig(
            text_config=text, vision_config=tower, image_token_id=IMAGE
        )
    model = transformers.AutoModelForImageTextToText.from_config(config).eval()
    if family == "Gemma 3":  # whose projection starts as zeros
        model.model.multi_modal_projector.mm_input_projection_weight.data.normal_(std=0.1)
    return model


def processed(family="LLaVA", rows=8, seed=0):
    """As its processor would return them: sixteen tokens stand for each image."""
    ids = tokens(rows, 48, seed) % 100
    ids[:, 2:18] = IMAGE
    generator = torch.Generator().manual_seed(seed)
    shape = {"SmolVLM": (rows, 1, 3, 16, 16), "Qwen2-VL": (rows * 64, 96)}
    pixels = torch.randn(shape.get(family, (rows, 3, 16, 16)), generator=generator)
    batch = {"input_ids": ids, "attention_mask": torch.ones_like(ids), "pixel_values": pixels}
    if family == "Qwen2-VL":
        batch["image_grid_thw"] = torch.tensor([[1, 8, 8]] * rows)
        batch["mm_token_type_ids"] = (ids == IMAGE).int()
    return batch


def packed_names(model):
    is_packed = lambda m: isinstance(getattr(m, "weight", None), coquant.SubspaceQuantizedTensor)  # noqa: E731
    return [name for name, module in model.named_modules() if is_packed(module)]


def in_the_tower(model):
    return [name for name in packed_names(model) if "vision" in name or "visual" in name]


@pytest.mark.parametrize("family", ["LLaVA", "Gemma 3", "SmolVLM", "Qwen2-VL"])
@torch.no_grad()
def test_the_tower_is_packed_too(family, tmp_path):
    original = vision_language(family)
    model, test = copy.deepcopy(original), processed(family, 2, seed=1)
    data = [tokens(4) % 100, processed(family)]
    quantize_(model, coquant.coquant_config(coquant.calibrate(model, data), **EIGHT_BITS))
    assert len(in_the_tower(model)) == (8 if family == "Qwen2-VL" else 12)
    expected, got = original(**test).logits, model(**test).logits
    blind = original(**test | {"pixel_values": -test["pixel_values"]}).logits
    assert distance(got, expected) < min(0.05, distance(blind, expected) / 5)
    model.save_pretrained(tmp_path)
    loaded = coquant.load(tmp_path)
    assert torch.equal(loaded(**test).logits, got)
    assert loaded.generate(**test, max_new_tokens=3, do_sample=False).shape == (2, 51)


def test_a_tower_that_matters_gets_more_bits(tmp_path):
    sizes = []
    for gain in (1e-6, 1):  # the first is too small for a norm to undo
        model = vision_language("SmolVLM")
        model.model.connector.modality_projection.proj.weight.data *= gain
        calibration = coquant.calibrate(model, [processed("SmolVLM"), tokens(4) % 100])
        quantize_(model, coquant.coquant_config(calibration, bits=7))
        model.save_pretrained(tmp_path / str(gain))
        stored = load_file(tmp_path / str(gain) / "model.safetensors")
        codes = [own for name, own in stored.items() if "vision" in name and "codes" in name]
        sizes.append(sum(own.nbytes for own in codes))
    assert [block.causal for block in calibration.structure.blocks] == [False, False, True, True]
    assert sizes[1] > 1.1 * sizes[0]


def test_a_batch_is_taken_apart_and_loses_its_padding():
    model, batch = vision_language(), processed(rows=3)
    batch["attention_mask"][1, 40:] = batch["attention_mask"][2, :2] = 0
    rows = [{key: value[i] for key, value in batch.items()} for i in range(3)]
    as_lists = {key: value.tolist() for key, value in batch.items()} | {"labels": [0, 1, 2]}
    for data in (batch, as_lists, rows, DataLoader(rows, 2), datasets.Dataset.from_list(rows)):
        for call, row in zip(make_batches(model, data, None, None, 20, 0), rows, strict=True):
            assert torch.equal(call.tokens[0], row["input_ids"][row["attention_mask"] == 1])
            assert torch.equal(call.kwargs["pixel_values"][0], row["pixel_values"])


def test_images_are_not_dealt_to_the_wrong_sequence():
    model, batch = vision_language(), processed(rows=2)
    batch["input_ids"][0, 20:36], batch["input_ids"][1, 2:18] = IMAGE, 5
    batch["attention_mask"][1, 40:] = 0
    with pytest.warns(UserWarning, match="its padding is calibrated on"):
        (call,) = make_batches(model, batch, None, None, None, 0)
    assert len(call.kwargs["pixel_values"]) == 2


@pytest.mark.parametrize("key", ["pixel_values", "input_features", "pixel_values_videos"])
def test_inputs_that_a_model_does_not_read_are_named(llama, key):
    with pytest.warns(UserWarning, match=f"1 rows' {key}, which this model is not given"):
        coquant.calibrate(llama, {"input_ids": tokens(), key: torch.randn(8, 3, 4, 4)})


@pytest.fixture(scope="module")
def processor(tokenizer):
    own = copy.deepcopy(tokenizer)
    own.add_special_tokens({"additional_special_tokens": ["<image>"]})
    assert own.convert_tokens_to_ids("<image>") == IMAGE
    pixels = transformers.CLIPImageProcessorPil(size={"shortest_edge": 16}, crop_size=16)
    return transformers.LlavaProcessor(
        pixels, own, 4, "default", chat_template=TEMPLATE, num_additional_image_tokens=1
    )


def picture(seed):
    return Image.fromarray(
        np.random.default_rng(seed).integers(256, size=(20, 24, 3), dtype="uint8")
    )


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "images").mkdir()
    for number in range(12):
        picture(number).save(tmp_path / "images" / f"{number}.{'png' if number else 'PNG'}")
    return tmp_path / "images"


@pytest.fixture
def shown(processor):
    """The text of each call, with one mark for each image."""

    def texts(data, **options):
        batches = make_batches(vision_language(), data, processor, options.get("samples"), None, 0)
        decoded = (processor.decode(batch.tokens[0]) for batch in batches)
        return [text.replace("<image>" * 16, "<image>") for text in decoded]

    return texts


def test_the_model_answers_for_an_image_without_text(shown, folder):
    for data in (folder, [picture(0), picture(1)], sorted(folder.iterdir())):
        texts = shown(data, samples=2)
        assert len(texts) == 2 and all(text.startswith("[user]<image>") for text in texts)
        assert all(text.partition("[assistant]")[2] for text in texts)


def test_captions_and_chats_go_with_their_images(shown, tmp_path):
    captioned = ["[user]<image>Describe this image.[assistant]A red boat."]
    picture(0).save(tmp_path / "a.jpg")
    (tmp_path / "a.txt").write_text("A red boat.\n")
    assert shown(tmp_path) == captioned
    (tmp_path / "a.txt").unlink()
    (tmp_path / "metadata.jsonl").write_text(
        json.dumps({"file_name": "a.jpg", "caption": "A red boat."})
    )
    assert shown(tmp_path) == captioned
    table = datasets.Dataset.from_list([{"image": picture(0), "text": "A red boat."}])
    table.to_parquet(tmp_path / "a.parquet")
    assert shown(table) == shown(tmp_path / "a.parquet") == captioned
    turns = [{"from": "human", "value": "<image>\nWhat?"}, {"from": "gpt", "value": "A boat."}]
    assert shown([{"image": picture(0), "conversations": turns}]) == [
        "[user]<image>What?[assistant]A boat."
    ]


def test_images_that_cannot_be_used_are_counted(shown, read, tmp_path):
    (tmp_path / "a.png").write_bytes(b"no image")
    picture(0).save(tmp_path / "b.png")
    (tmp_path / "b.txt").write_text("A red boat.")
    with pytest.warns(UserWarning, match="1 images that are damaged"):
        assert len(shown(tmp_path)) == 1
    with pytest.warns(UserWarning, match="2 images, where only text is read"):
        assert read(tmp_path) == "A red boat."


def test_held_out_images_are_others(processor, folder):
    model = vision_language()
    for image in list(folder.iterdir()):
        image.with_suffix(".txt").write_text("A boat.")
    seen = make_batches(model, folder, processor, 9, None, 0)
    held_out = held_out_windows(model, folder, processor, seen, None, 0)
    pixels = torch.cat([batch.kwargs["pixel_values"] for batch in seen + held_out])
    assert len(held_out) == 3 and len(pixels.unique(dim=0)) == 12


def test_the_commands_take_a_folder_of_images(processor, folder, tmp_path, capsys):
    for part in (vision_language(), processor):
        part.save_pretrained(source := tmp_path / "float")
    options = ["--data", folder, "--seq-len", 128, "--json"]
    command = ["quantize", source, "-o", tmp_path / "packed", "--samples", 2, "--bits", 7, *options]
    assert main(list(map(str, command))) == 0
    held_out = json.loads(capsys.readouterr().out)["held_out"]
    assert len(in_the_tower(coquant.load(tmp_path / "packed"))) == 12
    command = ["eval", tmp_path / "packed", "--against", source, "--samples", 2, *options]
    assert main(list(map(str, command))) == 0
    assert 0.3 < json.loads(capsys.readouterr().out)["kl"] / held_out["kl"] < 3


@torch.no_grad()
def test_a_tower_for_sound_is_packed_as_well():
    tower = {
        "d_model": 32,
        "encoder_layers": 1,
        "encoder_attention_heads": 2,
        "encoder_ffn_dim": 64,
    }
    tower |= {"num_mel_bins": 8, "max_source_positions": 32}
    text = tiny("Qwen2").config.to_dict()
    config = transformers.Qwen2AudioConfig(
        audio_config=tower, text_config=text, audio_token_id=IMAGE
    )
    model = transformers.Qwen2AudioForConditionalGeneration(config).eval()
    batch = processed() | {"input_features": torch.randn(8, 8, 64)}
    batch["feature_attention_mask"] = torch.ones(8, 64, dtype=torch.long)
    del batch["pixel_values"]
    expected = model(**batch).logits
    quantize_(model, coquant.coquant_config(coquant.calibrate(model, batch), **EIGHT_BITS))
    assert sum("audio_tower" in name for name in packed_names(model)) == 6
    assert distance(model(**batch).logits, expected) < 0.05


@pytest.mark.parametrize("kind", [torch.nn.Conv1d, torch.nn.Conv2d, torch.nn.Conv3d])
@torch.no_grad()
def test_a_half_precision_tower_convolves_in_float32(kind, monkeypatch):
    monkeypatch.setattr(upcasting, "slow_dtypes", lambda: {torch.bfloat16})
    layer = kind(3, 5, 2, stride=2, padding=1).bfloat16()
    x = torch.randn(2, 3, *[6] * len(layer.stride)).bfloat16()
    with torch.profiler.profile(record_shapes=True) as profile, upcasting.upcasting(layer):
        got = layer(x)
    calls = [event for event in profile.events() if event.name == "aten::convolution"]
    assert [call.input_dtypes[0] for call in calls] == ["float"]
    assert torch.equal(got, layer.float()(x.float()).bfloat16())
