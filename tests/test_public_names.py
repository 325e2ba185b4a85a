"""The public names and signatures are a promise.

Lines may be added to the list, and parameters with defaults to a line; nothing may be taken away.
`python -m tests.test_public_names` prints the current list.
"""

import ast
import inspect
import re
from pathlib import Path

import jaxkf
from tests import public as reference


def promised():
    for path, value in reference.public():
        if not inspect.ismodule(value):
            yield reference.call(path, value)
        for name, method in reference.members(value).items():
            yield reference.call(f"{path}.{name}", method) if method else f"{path}.{name}"


def test_public_names_are_as_listed():
    listed = (Path(__file__).parent / "data" / "public_names.txt").read_text().splitlines()
    assert list(promised()) == listed


def test_the_stub_lists_what_is_loaded_on_first_use():
    stub = ast.parse(Path(jaxkf.__file__).with_suffix(".pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    homes = {
        name.name: node.module[len("jaxkf") :] or "." for node in imports for name in node.names
    }
    assert homes == jaxkf._HOMES and ast.literal_eval(stub.body[-1].value) == jaxkf.__all__


def test_the_reference_has_every_public_name_once():
    pages = (Path(__file__).parent.parent / "docs" / "reference").glob("*.md")
    listed = [name for page in pages for name in re.findall(r"::: jax(\S+)", page.read_text())]
    public = [path for path, value in reference.public() if not inspect.ismodule(value)]
    assert sorted(listed) == sorted(public)


if __name__ == "__main__":
    print("\n".join(promised()))
