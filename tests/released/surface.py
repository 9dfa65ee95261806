"""The public surface as plain data. Run with a release on the path, it prints that release's file."""

import dataclasses
import enum
import inspect
import json

import fwjax
from fwjax._cli.arguments import parser


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def _describe(name, value):
    if inspect.ismodule(value):
        names = getattr(value, "__all__", None) or [
            key
            for key, member in vars(value).items()
            if key[0] != "_" and getattr(member, "__module__", None) == value.__name__
        ]
        for key in names:
            yield from _describe(f"{name}.{key}", getattr(value, key))
    elif isinstance(value, enum.EnumType):
        yield from ((f"{name}.{member.name}", member.value) for member in value)
    elif isinstance(value, type):
        yield name, None if issubclass(value, Exception) else _arguments(value)
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        own = [key for base in value.__mro__ if base.__module__.startswith("fwjax") for key in vars(base)]
        for key in {*fields, *own}:
            if key[0] != "_" or key == "__call__":
                member = inspect.getattr_static(value, key, None)
                yield f"{name}.{key}", _arguments(member) if inspect.isfunction(member) else None
    else:
        yield name, _arguments(value)


def surface():
    """Each public name with its arguments or its value, and each flag of the commands."""
    found = dict(_describe("fwjax", fwjax))
    for extra in ("cvxpy", "plot"):
        found |= _describe(f"fwjax.{extra}", getattr(fwjax, extra))
    for command, options in parser()._subparsers._group_actions[0].choices.items():
        found |= {
            f"fwjax {command} {flag}": None for action in options._actions for flag in action.option_strings
        }
    return found


if __name__ == "__main__":
    print(
        "{\n" + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(surface().items())) + "\n}"
    )
