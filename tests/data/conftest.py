import pytest
from data.reading import sequences


@pytest.fixture
def read(llama, tokenizer):
    """The text that `calibrate` would use."""
    return lambda data, **options: "".join(
        map(tokenizer.decode, sequences(llama, data, tokenizer=tokenizer, **options))
    )
