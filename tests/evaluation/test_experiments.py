"""The paper's experiments, on a tiny model."""

import sys

import pytest

from bench.accuracy import experiments, study


def figures(page, column):
    """A column of a published table, by the row's label."""
    lines = [line.split("|")[1:-1] for line in page.read_text().splitlines() if line[:1] == "|"]
    place = [name.strip() for name in lines[0]].index(column)
    return {cells[0].strip(): cells[place].strip() for cells in lines[2:]}


@pytest.fixture
def run(float_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "RESULTS", tmp_path)
    data = float_folder.parent / "data.txt"
    options = f"--model {float_folder} --work {tmp_path} --calibration {data} --test {data}"

    def run(words):
        sizes = "--samples 8 --seq-len 32 --windows 2 --seeds 1"
        monkeypatch.setattr(sys, "argv", f"experiments {words} {options} {sizes}".split())
        experiments.main()
        return tmp_path / float_folder.name

    return run


def test_fewer_bits_lose_more_and_each_key_projection_has_its_error(run):
    results = run("main bits layers --methods paper float")
    four_bits, three_bits = (figures(results / page, "KL") for page in ("main.md", "bits.md"))
    assert float(four_bits["float"]) == 0 < float(four_bits["paper"]) < float(three_bits["paper"])
    # Weights and activations of 4 bits each leave about a hundredth of most of the energy.
    errors = figures(results / "layers.md", "median error")
    assert errors.keys() == {"resq", "paper"}
    assert all(0.002 < float(error) < 0.03 for error in errors.values())
    assert (results / "layers.png").stat().st_size
