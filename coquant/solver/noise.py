"""What rounding does to Gaussian values, which is what mixing leaves."""

from statistics import NormalDist

from coquant.formats.trellis import suits

# For each width in bits: where the best even grid ends, in standard deviations, and its noise.
_REACH = {2: 1.49, 3: 2.05, 4: 2.51, 5: 2.92, 6: 3.28, 7: 3.61, 8: 3.92}
ACTIVATION_NOISE = {2: 0.119, 3: 0.0374, 4: 0.0115, 5: 0.0035, 6: 0.00104, 7: 0.0003, 8: 0.000088}
# The same for the levels of formats/levels.py.
WEIGHT_NOISE = ACTIVATION_NOISE | {3: 0.0346, 4: 0.0096, 5: 0.00267}
TRELLIS_NOISE = {2: 0.0813, 3: 0.0223, 4: 0.00605, 5: 0.00164}
# What solver/grouped.py leaves with each of llama.cpp's types.
GGML_NOISE = {
    "Q2_K": 0.0695,
    "Q3_K": 0.0209,
    "IQ4_XS": 0.00555,
    "Q4_K": 0.005,
    "Q5_K": 0.00124,
    "Q6_K": 0.000286,
    "IQ4_NL": 0.00545,
    "Q4_0": 0.0066,
    "Q4_1": 0.00495,
    "Q5_0": 0.00162,
    "Q5_1": 0.00118,
    "Q8_0": 0.000025,
}
_TRELLIS_OVERHEAD = 20  # inputs' worth of noise: a search hides some of GPTQ's feedback


def weight_noise(bits: int, inputs: int, trellis: bool) -> float:
    """Of a subspace of so many inputs, under a recipe with trellis codes or without."""
    if not (trellis and suits(inputs, bits)):
        return WEIGHT_NOISE[bits]
    return min(WEIGHT_NOISE[bits], TRELLIS_NOISE[bits] * (1 + _TRELLIS_OVERHEAD / inputs))


def best_clip(width: int, bits: int) -> float:
    """The share of a vector's range that the grid should cover: wider vectors reach further."""
    expected_peak = NormalDist().inv_cdf(1 - 0.57 / max(width, 2))
    return round(min(1.0, _REACH[bits] / expected_peak), 3)


def unshrinking(weight_bits: int, inputs: int, trellis: bool, activation_bits: int) -> float:
    """The grid with the least error shrinks its values by their noise. Unlike noise, that adds up
    over the layers, so it pays to undo half of it. Below four bits, more only amplifies noise."""
    noise = weight_noise(max(weight_bits, 4), inputs, trellis)
    return 1 + (noise + ACTIVATION_NOISE[max(activation_bits, 4)]) / 2


def expected_error(
    activation_energy: float,
    weight_energy: float,
    width: int,
    activation_bits: int,
    bits: int,
    trellis: bool = False,
) -> float:
    """One subspace's term of `J`: its squared output error under isotropic rounding noise."""
    noise = ACTIVATION_NOISE[activation_bits] + weight_noise(bits, width, trellis)
    return noise * activation_energy * weight_energy / width
