"""A mapping for frozen dataclasses."""


class FrozenMapping(dict):
    """A mapping that can be hashed, so that what holds it can be a key. It is never changed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))
