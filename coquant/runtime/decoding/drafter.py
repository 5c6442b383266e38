"""Chooses how many guessed tokens the model checks in its next step.

A step of `n` tokens gives one token for sure, and each of its `n - 1` guesses if that and all
before it are right. The drafter takes the size that promises the most tokens a second, from how
often guesses were right lately and from how long steps took.
"""

from collections import defaultdict

from coquant.runtime.decoding.guessers import Guess, Guesser, Timings

SIZES = (2, 3, 4, 6, 12, 16)  # each is a plan; the product kernel takes six tokens at a time
LEARNING_RATE = 0.1  # so a chance follows its last ten guesses or so
FORGETTING_RATE = 0.02  # a step; so guessing is tried again after a poor stretch
HOPE = 0.8  # that a guess which has not been made yet will be right
TOKEN_COST = 0.1  # of a step, for each further token, until that size has been timed
MARGIN = 1.03  # by which a longer draft has to be better


class Drafter:
    def __init__(self, guesser: Guesser, most: int) -> None:
        """`most` is the longest draft."""
        self.guesser = guesser
        self.sizes = sorted({min(size, most + 1) for size in SIZES} - {1})
        self.chances = list(guesser.chances)
        self.hope = HOPE
        self.timings: defaultdict[int, Timings] = defaultdict(Timings)
        self.guesses: list[Guess] = []

    def propose(self, text: list[int], room: int) -> list[int]:
        """A draft for a step of at most `room` tokens. It may be empty."""
        self.guesses = []
        if self.timings[1].best() is None:
            return []
        costs = self._costs(room)
        chosen, best_rate = 1, 1 / costs[1]
        for size in list(costs)[1:]:
            if not self._may_beat(best_rate, size, costs) or not self._guess(text, size - 1):
                break
            spent = len(self.guesses) * self.guesser.seconds()
            best_rate = self._expected(chosen) / (spent + costs[chosen])
            if (rate := self._expected(size) / (spent + costs[size])) > MARGIN * best_rate:
                chosen, best_rate = size, rate
        return [guess.token for guess in self.guesses[: chosen - 1]]

    def learn(self, size: int, seconds: float, tokens: list[int]) -> None:
        """A step of `size` took `seconds`, and gave `tokens`."""
        self.timings[size].add(seconds)
        self.hope += FORGETTING_RATE * (HOPE - self.hope)
        for guess, token in zip(self.guesses, tokens, strict=False):
            is_right = guess.token == token
            chance = self.chances[guess.evidence]
            self.chances[guess.evidence] += LEARNING_RATE * (is_right - chance)
            self.hope += LEARNING_RATE * (is_right - self.hope)
            if not is_right:
                break

    def _costs(self, room: int) -> dict[int, float]:
        """The seconds of a step, by its size."""
        costs = {1: self.timings[1].best() or 0.0}
        smaller = 1
        for size in (size for size in self.sizes if size <= room):
            estimate = costs[smaller] + TOKEN_COST * costs[1] * (size - smaller)
            costs[size] = self.timings[size].best() or estimate
            smaller = size
        return costs

    def _expected(self, size: int, hope: float = 0.0) -> float:
        """The tokens from a step of `size`. `hope` is the chance of each guess not yet made."""
        known = [self.chances[guess.evidence] for guess in self.guesses[: size - 1]]
        tokens = all_right = 1.0
        for chance in known + [hope] * (size - 1 - len(known)):
            all_right *= chance
            tokens += all_right
        return tokens

    def _may_beat(self, rate: float, least: int, costs: dict[int, float]) -> bool:
        """Whether to guess on. Guesses that cost nothing are worth making on any hope."""
        seconds = self.guesser.seconds()
        hope = self.hope if seconds else 1.0
        return any(
            self._expected(size, hope) > rate * ((size - 1) * seconds + cost)
            for size, cost in costs.items()
            if size >= least
        )

    def _guess(self, text: list[int], count: int) -> bool:
        while len(self.guesses) < count:
            guess = self.guesser.guess(text, [guess.token for guess in self.guesses])
            if guess is None:
                return False
            self.guesses.append(guess)
        return True
