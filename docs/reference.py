"""Writes `reference.md` from the docstrings. Run it with `./run reference`."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import torch_spiral
from torch_spiral import compat, directions, kernels, lightning, prox

PAGE = Path(__file__).with_suffix(".md")


def arguments(function: object) -> str:
    """The signature without its annotations, and without `self`."""
    signature = inspect.signature(function)
    kept = [p for p in signature.parameters.values() if p.name not in ("self", "unknown")]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in kept]))


def prose(item: object) -> str:
    """A docstring, with its sections of arguments and attributes as lists."""
    text = re.sub(r"^(Args|Attributes):\n", "", inspect.getdoc(item) or "", flags=re.MULTILINE)
    text = re.sub(r"^    (\**\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^        ", "  ", text, flags=re.MULTILINE)


def members(kind: type) -> Iterator[str]:
    """Those that it documents itself, or takes from a private class of ours."""
    owners = [kind] + [k for k in kind.__mro__[1:] if k.__module__.startswith("torch_spiral._run")]
    for name, member in {k: v for owner in owners[::-1] for k, v in vars(owner).items()}.items():
        function = getattr(member, "fget", getattr(member, "func", member))
        function = inspect.unwrap(function) if inspect.isfunction(function) else None
        if function and function.__doc__ and not name.startswith("_"):
            call = arguments(function) if inspect.isfunction(member) else ""
            yield f"#### `{kind.__name__}.{name}{call}`\n\n{prose(function)}"


def render() -> str:
    parts = ["# Reference", "Every public name. `./run reference` writes this from the docstrings."]
    for module in (torch_spiral, compat, prox, directions, kernels, lightning):
        parts += [f"## `{module.__name__}`", prose(module)]
        for name in module.__all__:
            if inspect.isclass(item := getattr(module, name)):
                built = getattr(item.__init__, "__module__", "").startswith("torch_spiral")
                call = arguments(item.__init__) if built and name != "Point" else ""
                parts += [f"### `{name}{call}`", prose(item), *members(item)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
