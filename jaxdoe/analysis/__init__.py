"""From the responses to decisions: fits, best settings, the active terms and the next runs."""

from functools import partial

from jaxdoe.former_paths import former_module

__getattr__ = partial(former_module, __name__)
