"""Users' names in C, where they must stay text."""

import re
import unicodedata
from collections.abc import Iterable

# A header of such a name would hide the system's.
_TAKEN = ("math", "stdio", "features", "stddef", "stdarg", "limits", "float", "stdint", "time")


def check_name(name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name):
        raise ValueError(
            "name begins the names of the files and the functions, so it must be letters, digits "
            f"and single underscores, with a letter first, such as 'car_filter'. It is {name!r}."
        )
    if name.lower() in _TAKEN:
        raise ValueError(f"name cannot be {name!r}, since C has its own {name}.h. Choose another.")
    return name


def identifiers(names: Iterable[str]) -> list[str]:
    """Different ends of identifiers, as near to the names as C allows."""
    names = list(names)
    found = list[str]()
    for number, name in enumerate(names):
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        word = "_".join(re.findall(r"[A-Za-z0-9]+", plain)) or str(number)
        # A name that is good as it stands keeps it.
        while word in found or (word != name and word in names):
            word += f"_{number}"
        found.append(word)
    return found


def commented(name: str) -> str:
    """In quotes, with an escape for all that could end a comment or mislead a reader."""

    def escaped(match: re.Match[str]) -> str:
        code = ord(match[0])
        return f"\\x{code:02x}" if code < 128 else f"<U+{code:04X}>"

    return '"' + re.sub(r'[^ -~]|[*"\\]|(?<=\?)\?', escaped, name) + '"'
