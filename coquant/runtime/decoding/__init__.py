"""Our loop behind `generate`. It gives the tokens of transformers' own, but leaves the recorded
step only for code that has to run between tokens, and checks several drafted tokens in one step."""
