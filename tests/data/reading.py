from coquant.data.batches import make_batches


def sequences(model, data, tokenizer=None, samples=None, seq_len=None, seed=0):
    """The token ids that `calibrate` would use."""
    batches = make_batches(model, data, tokenizer, samples, seq_len, seed)
    return [row.tolist() for batch in batches for row in batch.tokens]
