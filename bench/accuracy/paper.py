"""Figures quoted from "CoQuant: Joint Weight-Activation Subspace Projection for Mixed-Precision
LLMs" (Zhe Ding, Su Pan and Duowei Pan): WikiText perplexity, and mean zero-shot accuracy."""

# fmt: off
FIGURES = {
    "main": {
        "Llama-3.2-1B": {
            "float": (9.75, 56.48), "rtn": (329.65, 40.77), "gptq": (213.48, 41.86),
            "quarot": (14.39, 51.03), "quik": (16.55, 49.92), "resq": (12.03, 52.3),
            "paper": (11.6, 52.75),
        },
        "Llama-3.2-3B": {
            "float": (7.81, 64.18), "rtn": (270.03, 40.63), "gptq": (167.21, 41.3),
            "quarot": (10.06, 56.13), "quik": (10.78, 55.56), "resq": (9.18, 60.03),
            "paper": (8.93, 60.23),
        },
        "Qwen2.5-0.5B": {
            "float": (13.07, 54.02), "rtn": (23427.61, 37.63), "gptq": (17832.91, 37.26),
            "quarot": (204.1, 41.5), "quik": (301.06, 39.51), "resq": (18.19, 48.24),
            "paper": (17.76, 49.12),
        },
        "Qwen2.5-1.5B": {
            "float": (9.26, 62.97), "rtn": (14377.72, 38.82), "gptq": (23873.78, 38.08),
            "quarot": (6169.32, 42.03), "quik": (32004.76, 39.49), "resq": (11.75, 55.66),
            "paper": (11.67, 57.59),
        },
        "Qwen2.5-7B": {
            "float": (6.85, 70.13), "rtn": (23752.21, 37.05), "gptq": (13905.9, 37.21),
            "quarot": (3736.39, 40.66), "quik": (25243.02, 38.84), "resq": (8.95, 66.46),
            "paper": (8.7, 67.44),
        },
        "Qwen2.5-14B": {
            "float": (5.29, 72.6), "rtn": (2407.05, 41.49), "gptq": (8731.74, 40.53),
            "quarot": (6.8, 68.68), "quik": (8.48, 63.39), "resq": (6.5, 69.64),
            "paper": (6.48, 70.01),
        },
    },
    "objectives": {
        "Llama-3.2-1B": {
            "activation": (12.03, 52.3), "weight": (13.23, 49.77), "joint": (11.6, 52.75),
        },
        "Llama-3.2-3B": {
            "activation": (9.18, 60.03), "weight": (10.23, 57.61), "joint": (8.93, 60.23),
        },
    },
    "bits": {
        "Llama-3.2-1B": {
            "float": (9.75, 56.48), "quarot": (950.62, 39.9), "resq": (39.81, 42.81),
            "paper": (28.71, 43.75),
        },
        "Llama-3.2-3B": {
            "float": (7.81, 64.18), "quarot": (193.6, 38.26), "resq": (16.77, 46.77),
            "paper": (15.76, 48.39),
        },
    },
    "size": {
        "Qwen2.5-1.5B": {
            "16": (11.7, None), "32": (11.69, None), "64": (11.8, None),
            "128": (11.6, None), "256": (11.57, None), "512": (11.67, None),
        },
        "Qwen2.5-7B": {
            "16": (9.38, None), "32": (9.3, None), "64": (8.91, None),
            "128": (8.98, None), "256": (8.78, None), "512": (8.7, None),
        },
    },
}
