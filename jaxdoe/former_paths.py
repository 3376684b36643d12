"""The paths under which six classes were released. Each still imports, and is the class's module of today."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "jaxdoe.analysis.posterior": "jaxdoe.analysis.fitting.posterior",
    "jaxdoe.diagnosis.over_prior": "jaxdoe.planning.diagnosis.over_prior",
    "jaxdoe.fitting.box_cox": "jaxdoe.analysis.fitting.box_cox",
    "jaxdoe.surface.canonical": "jaxdoe.analysis.surface.canonical",
    "jaxdoe.surface.spread": "jaxdoe.analysis.surface.spread",
    "jaxdoe.tradeoffs.approximate": "jaxdoe.planning.approximate",
}
FORMER_PACKAGES = {path.rpartition(".")[0] for path in MOVED} - {"jaxdoe.analysis"}


def former_module(package: str, name: str) -> ModuleType:
    """The `__getattr__` of a package, so that `jd.surface.spread` works without an import of its own."""
    if (path := f"{package}.{name}") not in {*MOVED, *FORMER_PACKAGES}:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return importlib.import_module(path)


class FormerPaths(MetaPathFinder, Loader):
    """It comes first among Python's finders, since an upgraded clone may keep the former folders' `__pycache__`."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name in MOVED or name in FORMER_PACKAGES:
            return ModuleSpec(name, self, is_package=name in FORMER_PACKAGES)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
        else:
            vars(module)["__getattr__"] = lambda name: former_module(module.__name__, name)
