"""jaxdoe finds response surface designs that stay good when the fitted model is wrong."""

import sys
from typing import Any

import lazy_loader

from jaxdoe import former_paths

__version__ = "0.1.0"

# Names load on first use, so that `jaxdoe --help` does not wait for JAX. They are listed in __init__.pyi.
_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.insert(0, former_paths.FormerPaths())


def __getattr__(name: str) -> Any:
    return _public_name(name) if name in __all__ else former_paths.former_module(__name__, name)
