"""The back end that was chosen by hand, as one of JAX's own settings.

JAX compiles a function anew when such a setting differs, and also once when one is first made. So
it is made by `import jaxkf` if JAX is there already, and otherwise only when it is first set.
"""

import contextlib
import functools
from typing import Any

import jax


@functools.cache
def make() -> Any:
    return jax.make_user_context(None)


def chosen(name: str) -> contextlib.AbstractContextManager[None]:
    return make()(name)


def value() -> str | None:
    return make().value if make.cache_info().currsize else None
