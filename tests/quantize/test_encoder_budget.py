import torch
from torchao.quantization import quantize_
from transformers import BertConfig, BertModel

import coquant
from helpers import VOCABULARY, tokens


def test_an_encoders_bits_go_where_its_outputs_need_them():
    sizes = {"hidden_size": 128, "intermediate_size": 128, "num_attention_heads": 4}
    config = BertConfig(vocab_size=VOCABULARY, num_hidden_layers=2, initializer_range=0.1, **sizes)
    model = BertModel(config, add_pooling_layer=False).eval()
    quiet, loud = model.encoder.layer
    quiet.output.dense.weight.data *= 1e-3  # so its feed-forward layers hardly matter
    exact = [layer.intermediate.dense.weight.detach().clone() for layer in (quiet, loud)]
    quantize_(model, coquant.coquant_config(coquant.calibrate(model, tokens()), bits=5))
    got = [layer.intermediate.dense.weight.dequantize() for layer in (quiet, loud)]
    assert torch.dist(got[0], exact[0]) > 2 * torch.dist(got[1], exact[1])
