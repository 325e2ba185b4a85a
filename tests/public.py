"""The public names, with their signatures."""

import inspect
from collections.abc import Iterator
from pathlib import Path

import jaxkf as kf


def parameters(function) -> str:
    """The signature without `self` and without annotations."""
    signature = inspect.signature(function)
    given = (p for p in signature.parameters.values() if p.name != "self")
    bare = [p.replace(annotation=p.empty) for p in given]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def public(module=kf, prefix="kf") -> Iterator[tuple[str, object]]:
    """Each public name with its value. A namespace comes before its members, after the rest."""
    values = {
        f"{prefix}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.lower)
    }
    yield from ((path, value) for path, value in values.items() if not inspect.ismodule(value))
    for path, value in values.items():
        if inspect.ismodule(value):
            yield path, value
            yield from public(value, path)


def call(path: str, value) -> str:
    """A result is read, not built, so only a constructor that was written out is shown."""
    if not inspect.isclass(value):
        return path + parameters(value)
    code = getattr(inspect.unwrap(value.__init__), "__code__", None)
    written = code is not None and Path(code.co_filename).is_relative_to(Path(kf.__file__).parent)
    return path + (parameters(value.__init__) if written else "")


def members(kind) -> dict[str, object]:
    """The public attributes of a class. Those that are not methods have the value None."""
    if not inspect.isclass(kind) or issubclass(kind, Warning):
        return {}
    fields = getattr(kind, "__dataclass_fields__", None) or getattr(kind, "_fields", ())
    names = dict.fromkeys([*fields, *(name for name in dir(kind) if name not in dir(tuple))])
    found = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    return {name: value if inspect.isroutine(value) else None for name, value in found.items()}
