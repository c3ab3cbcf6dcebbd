"""Writes the entries of the reference from the code's own signatures, docstrings and comments."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any

from fastcore.docments import docments
from IPython.display import Markdown
from numpy.typing import ArrayLike

from rootcal._base import Array

# What each name that is annotated as Any really holds.
TYPES = {
    "observed": "number, array, dict or table",
    "bounds": "dict or list",
    "inputs": "array, table or None",
    "weights": "array, dict or None",
    "initial": "dict, list or None",
    "executor": "executor or None",
    "errors": "error model, dict or None",
    "priors": "dict or None",
    "reuse": "Result, path, tuple, list or None",
    "options": "keywords",
    "output": "like observed, or None",
    "expected": "array or dict",
    "draws": "array or dict",
    "values": "array, dict or None",
    "theta": "dict or array",
    "x": "a row, or None",
    "seed": "int, Generator or None",
    "model": "error model",
    "bound": "pair, Log or Integer",
    "correlation": "matrix or None",
    "shape": "pair, dict or None",
    "coordinates": "array, dict or None",
    "size": "number, or as described",
}

Failure = tuple[type[BaseException], str, Callable[[], object]]  # an exception, when it is raised, and a call that does


def _type(annotation: object) -> str:
    text = annotation.__name__ if type(annotation) is type else str(annotation)
    for long, short in [(ArrayLike | None, "array-like or None"), (ArrayLike, "array-like"), (Array, "array")]:
        text = text.replace(str(long), short)
    text = re.sub(r"Callable\[.*\]", "function", re.sub(r"\b(\w+\.)+", "", text).replace("PathLike[str]", "path"))
    text = re.sub(r"Literal\[(.*?)\]", r"\1", re.sub(r"Optional\[(.*)\]", r"\1 | None", text))
    text = text.replace("dict[Any, float]", "dict").replace("Method", "method object")
    return text.replace(" | ", " or ").replace("[", "&#91;")


def _type_of(parameter: inspect.Parameter) -> str:
    if kinds := getattr(parameter.annotation, "__metadata__", None):  # a field of an error model
        held = "matrix" if kinds[0].power == 2 else "number" if kinds[0].in_time else "number or array"
        return held + ", or None" * (kinds[0].missing != "refused")
    return TYPES[parameter.name] if parameter.annotation is Any else _type(parameter.annotation)


def described(thing: Any) -> dict[str, str]:
    """Each argument's description, from a NumPy-style docstring or from the comments beside the signature."""
    listed = (inspect.getdoc(thing) or "").partition("\n----------\n")[2]
    found = {name: " ".join(text.split()) for name, text in re.findall(r"^(\w+)\n((?:    .*\n?)+)", listed, re.M)}
    if dataclasses.is_dataclass(thing):
        return found or dict(re.findall(r"^    (\w+):.*  # (.*)", inspect.getsource(thing), re.M))
    return found or {name: text for name, text in docments(thing, returns=False).items() if text}


def _arguments(thing: Any, about: dict[str, str], made_by_us: bool) -> list[str]:
    """The call and a table of its arguments; for a class that users only receive, a table of its attributes."""
    given = [p for p in inspect.signature(thing).parameters.values() if p.name != "self" and p.name[0] != "_"]
    meanings, parts = about | (described(thing) if given else {}), []
    if not made_by_us:
        call = f"{thing.__qualname__}{inspect.Signature([p.replace(annotation=p.empty) for p in given])}"
        parts.append(f"```python\n{textwrap.fill(call, 100, subsequent_indent='    ')}\n```")
    rows = [f"| `{p.name}` | {_type_of(p)} | {meanings[p.name]} |" for p in given]
    header = [f"| {'Attribute' if made_by_us else 'Argument'} | Type | Meaning |", "|--|---|--------|"]
    return [*parts, "\n".join(header + rows) if rows else ""]


def _raises(failures: tuple[Failure, ...]) -> str:
    """Each claim is tried, so the page cannot promise an error that the code does not raise."""
    for kind, when, call in failures:
        try:
            call()
        except kind:
            continue
        raise AssertionError(f"no {kind.__name__} {when}")
    return (
        "**Raises** "
        + ("; ".join(f"`{kind.__name__}` {when}" for kind, when, _ in failures) or "no error of its own")
        + "."
    )


def entry(
    thing: Any, returns: str = "", *failures: Failure, about: dict[str, str] | None = None, made_by_us: bool = False
) -> Markdown:
    """`about` describes the arguments that the code does not. A function or property must say what it `returns`."""
    code = thing.fget if isinstance(thing, property) else thing
    assert returns or inspect.isclass(thing), f"what does {code.__qualname__} return?"
    is_error = inspect.isclass(thing) and issubclass(thing, BaseException)
    parts = [
        f"{'###' if '.' in code.__qualname__ else '##'} {code.__qualname__}",
        re.split(r"\w+\n---", inspect.getdoc(code))[0],
    ]
    if code is thing and not is_error:
        parts += _arguments(thing, about or {}, made_by_us)
    if returns:
        parts.append(f"**{'Returns' if code is thing else 'Holds'}** {returns}")
    if not (made_by_us or is_error or code is not thing):
        parts.append(_raises(failures))
    return Markdown("\n\n".join(filter(None, parts)))
