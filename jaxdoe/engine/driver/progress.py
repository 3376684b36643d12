"""The progress bar, in a terminal and in a notebook."""

import sys
import warnings
from typing import Any


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class ProgressBar:
    """`shown` None means: wherever someone is watching."""

    def __init__(self, shown: bool | None) -> None:
        self.bar: Any = None
        if _is_watched() if shown is None else shown:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets, the text bar serves a notebook well
                from tqdm.auto import tqdm

                layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
                self.bar = tqdm(total=1.0, desc="compiling", bar_format=layout)

    def show(self, share: float, best: float | None) -> None:
        if self.bar is not None:
            self.bar.n = share
            self.bar.set_description_str("searching" if best is None else f"best so far {best:.6g}")

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
