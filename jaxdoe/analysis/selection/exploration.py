"""Finding the likely models, and weighing all that were seen.

Each model that is *opened* shows all its neighbours, which differ from it in one item. Where the items are few, all
models are opened. Otherwise some chains wander first, to find the peaks. Then the likeliest models that have been seen
and not opened are opened, until the work is spent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxdoe.analysis.selection.heredity import IMPOSSIBLE, Sets
from jaxdoe.analysis.selection.models import Choices, ModelSpace, Seen
from jaxdoe.support.runtime.devices import numpy_for_searching

MOST_ENUMERATED = 14  # items
CHAINS, STEPS, BATCH = 8, 100, 128
MOST_OPENED, MOST_SEEN, MOST_WORK = 4_000, 600_000, 4e9
HOT_STEPS, CYCLE, HEAT = 8, 34, 2.5  # in each cycle, the chains are hot for a few steps
MOST_LISTED = 100


class Weighed(NamedTuple):
    terms: Float[np.ndarray, " terms"]  # the probability of each
    factors: Float[np.ndarray, " factors"]
    models: Sets  # the likeliest, from the first
    choices: Choices  # the same by their items
    probabilities: Float[np.ndarray, " models"]
    seen: Seen


def weighed(space: ModelSpace, seed: int = 0, effort: float = 1.0) -> Weighed:
    explorer = _Explorer(space, np.random.default_rng(seed))
    with numpy_for_searching():
        if space.n_items <= MOST_ENUMERATED:
            explorer.open_all()
        else:
            explorer.wander(effort * MOST_WORK / 2)
            explorer.open_the_likeliest(effort * min(MOST_OPENED, MOST_SEEN / space.n_items), effort * MOST_WORK)
        return explorer.weighed()


class _Explorer:
    """A model's key is the exclusive or of its items' random keys, so a neighbour's takes one operation."""

    def __init__(self, space: ModelSpace, rng: np.random.Generator) -> None:
        self.space, self.rng, self.work = space, rng, 0.0
        self.item_keys = np.append(rng.integers(2**62, size=space.n_items), 0)  # the last stands for no change
        self.flips = np.eye(space.n_items + 1, space.n_items, dtype=bool)
        self.opened, self.scores, self.keys = list[Choices](), list[np.ndarray](), list[np.ndarray]()

    def open(self, choices: Choices) -> Float[np.ndarray, "models items+1"]:
        own, neighbours = self.space.scores(choices)
        keys = np.bitwise_xor.reduce(np.where(choices, self.item_keys[:-1], 0), axis=1)
        self.opened.append(choices)
        self.scores.append(np.column_stack([neighbours, own]))
        self.keys.append(keys[:, None] ^ self.item_keys)
        self.work += len(choices) * self.space.work(choices)
        return self.scores[-1]

    def open_all(self) -> None:
        """But for the last item, which their neighbours have."""
        count = self.space.n_items
        choices = np.arange(2 ** (count - 1))[:, None] >> np.arange(count) & 1 == 1
        for some in np.array_split(choices, 1 + len(choices) // BATCH):
            self.open(some)

    def wander(self, most_work: float) -> None:
        choices = np.zeros((CHAINS, self.space.n_items), bool)
        for step in range(STEPS):
            scores = self.open(choices)[:, :-1] / (HEAT if step % CYCLE < HOT_STEPS else 1)
            choices = choices ^ self.flips[np.argmax(scores + self.rng.gumbel(size=scores.shape), axis=1)]
            if self.work > most_work:
                break

    def open_the_likeliest(self, most_opened: float, most_work: float) -> None:
        waiting, read = np.zeros(0, int), 0  # positions among all the scores, and how many of those have been read
        for _ in range(int(most_opened / BATCH)):
            scores, keys = np.concatenate(self.scores), np.concatenate(self.keys)
            waiting, read = np.append(waiting, np.arange(read, scores.size)), scores.size
            if len(waiting) > (kept := 4 * MOST_OPENED):
                waiting = waiting[np.argpartition(-scores.flat[waiting], kept)[:kept]]
            waiting = waiting[np.unique(keys.flat[waiting], return_index=True)[1]]
            waiting = waiting[~np.isin(keys.flat[waiting], keys[:, -1])]
            if not len(waiting) or self.work > most_work:
                break
            self.open(self._models_at(waiting[np.argsort(-scores.flat[waiting], stable=True)[:BATCH]]))

    def _models_at(self, positions: np.ndarray) -> Choices:
        rows, items = np.divmod(positions, len(self.item_keys))
        return np.concatenate(self.opened)[rows] ^ self.flips[items]

    def weighed(self) -> Weighed:
        scores, keys = np.concatenate(self.scores), np.concatenate(self.keys).ravel()
        distinct = np.flatnonzero(scores > scores.max() + IMPOSSIBLE / 2)
        distinct = distinct[np.unique(keys[distinct], return_index=True)[1]]
        weights = np.zeros(scores.shape)
        weights.flat[distinct] = softmax(scores.flat[distinct])
        seen = Seen(np.concatenate(self.opened), weights)
        terms, factors = self.space.probabilities(seen)

        listed = distinct[np.argsort(-scores.flat[distinct])[: 2 * MOST_LISTED]]
        listed = listed[np.lexsort([listed, -scores.flat[listed].round(9)])][:MOST_LISTED]  # rounding breaks no tie
        choices = self._models_at(listed)
        sets = self.space.terms_of(choices)
        return Weighed(terms.clip(0, 1), factors.clip(0, 1), sets, choices, weights.flat[listed], seen)
