"""Models by name, as in `local-linear-trend+seasonal:12`."""

import ast
import difflib
import inspect
import itertools
import re
from typing import Any, NamedTuple

from jaxkf.app.command.parser import BUILDERS
from jaxkf.app.toml_values import MOST_LEVELS, TOO_DEEP
from jaxkf.models.components import Structured
from jaxkf.models.terms import check_states

_TERM = re.compile(r"\s*([a-z][\w-]*)\s*(?::(.*)|\((.*)\)\s*)?", re.IGNORECASE)
# As the orders are usually written: sarimax(0,1,1)(0,1,1,12).
_ORDERS = re.compile(r"sarimax:?\s*(\([\d,\s-]+\))\s*x?\s*(\([\d,\s-]+\))?", re.IGNORECASE)
_FROM_THE_DATA = ("dims", "inputs", "dt", "continuous")
_TIMELESS = ("noise_variance", "coefficients", "harmonics")


class Term(NamedTuple):
    name: str
    arguments: dict[str, Any]

    def takes(self, argument: str) -> bool:
        return argument in inspect.signature(BUILDERS[self.name]).parameters


def is_recipe(text: str) -> bool:
    found = _TERM.fullmatch(_ORDERS.sub("sarimax", _split(text)[0]))
    return found is not None and _canonical(found[1]) in BUILDERS


def parse(text: str) -> list[Term]:
    return [_term(part) for part in _split(text)]


def unknown(text: str) -> ValueError:
    close = difflib.get_close_matches(_canonical(text), BUILDERS, n=1)
    hint = f"Did you mean {close[0]}?" if close else f"The names are {', '.join(BUILDERS)}."
    return ValueError(f"--model {text} is neither a file nor the name of a model. {hint}")


def can_turn_continuous(terms: list[Term]) -> bool:
    """A period or a variance that was given for one step would change its meaning."""

    def keeps_its_meaning(term: Term) -> bool:
        # A builder that takes dt states all its parameters per unit of time.
        timed = (value for name, value in term.arguments.items() if name not in _TIMELESS)
        return term.takes("dt") or not any(timed)

    return all(term.takes("continuous") and keeps_its_meaning(term) for term in terms)


def counts_calendar_days(terms: list[Term]) -> bool:
    """Whether a period is a week or a year of all its days."""
    periods = [term.arguments.get("period") for term in terms]
    orders = (term.arguments.get("seasonal_order") for term in terms)
    periods += [order[-1] for order in orders if isinstance(order, list | tuple) and order]
    return any(isinstance(p, int | float) and (p == 7 or 364 <= p <= 366) for p in periods)


def build(terms: list[Term], dims: int, inputs: int, dt: float | None) -> Structured:
    """The sum of the terms, in continuous time if `dt` is None."""
    if inputs and not any(term.takes("inputs") for term in terms):
        terms = [*terms, Term("regression", {})]
    known = {"dims": dims, "inputs": inputs, "dt": dt, "continuous": dt is None}
    check_states(dims, "Pick fewer --columns, or pass --rows series if each row is a series.")
    models = []
    for term in terms:
        if dt is None and not term.takes("continuous"):
            raise ValueError(f"{term.name} has no continuous form. Leave out --continuous.")
        if dims > 1 and not term.takes("dims"):
            raise ValueError(
                f"{term.name} describes one column, but there are {dims}. Pick one with --columns."
            )
        if term.name == "regression" and not inputs:
            raise ValueError("regression needs its regressors. Name them with --inputs.")
        given = {key: value for key, value in known.items() if term.takes(key)}
        try:
            models.append(BUILDERS[term.name](**given, **term.arguments))
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"In {term.name}: {error}") from None
    return sum(models[1:], models[0])


def _split(text: str) -> list[str]:
    return re.split(r"\+(?=\s*[A-Za-z])", text)


def _canonical(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def _term(text: str) -> Term:
    text = _ORDERS.sub(lambda found: "sarimax:" + ",".join(filter(None, found.groups())), text)
    if (found := _TERM.fullmatch(text)) is None or _canonical(found[1]) not in BUILDERS:
        raise unknown(text)
    name, listed = _canonical(found[1]), found[2] or found[3] or ""
    if (
        max(itertools.accumulate((c in "([") - (c in ")]") for c in listed), default=0)
        > MOST_LEVELS
    ):
        raise ValueError(f"The arguments of {name} are {TOO_DEEP}")
    parameters = inspect.signature(BUILDERS[name]).parameters.values()
    signature = inspect.Signature([p for p in parameters if p.name not in _FROM_THE_DATA])
    try:
        listed = re.sub(r"(?<=[a-z])-(?=[a-z])", "_", listed)
        listed = re.sub(r"\b(true|false|none)\b", lambda word: word[0].title(), listed)
        call: Any = ast.parse(f"f({listed})", mode="eval").body
        values = [ast.literal_eval(node) for node in call.args]
        named = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        return Term(name, dict(signature.bind(*values, **named).arguments))
    except (
        SyntaxError,
        ValueError,
        TypeError,
        AttributeError,
        RecursionError,
        MemoryError,
    ) as error:
        cause = f" ({error})" if isinstance(error, TypeError) else ""
        raise ValueError(
            f"The arguments of {text.strip()} cannot be read{cause}. It takes "
            f"{', '.join(signature.parameters)}; write them as in seasonal:12,harmonics=2."
        ) from None
