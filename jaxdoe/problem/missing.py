"""What a saved design keeps of a user's function."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from jaxdoe.errors import DesignError
from jaxdoe.problem.region.corners import Corners
from jaxdoe.problem.region.points import Points


@dataclass(frozen=True)
class MissingFunction:
    """What stands for a model or a constraint that was a function, in a design that was loaded."""

    __name__: str
    columns: int = 0
    outputs: tuple[str, ...] = ()  # of a curve, if they have names
    is_missing: ClassVar[bool] = True
    # What the models need to know of a constraint: some runs that it allows, and the corners that it leaves a mixture.
    runs: Points | None = field(default=None, compare=False, repr=False)
    corners: Corners | None = field(default=None, compare=False, repr=False)

    def __call__(self, *_: Any) -> Any:
        raise DesignError(
            f"The problem had the function {self.__name__!r}, and a saved design keeps only its name. "
            "Put it back with design.problem.replace(...)."
        )
