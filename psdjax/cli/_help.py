"""Typer's commands, changed so that their help shows no Python type beside a flag."""

from typing import Any

from typer.core import TyperCommand, TyperGroup


def _with_bare_flags(params: list[Any]) -> list[Any]:
    """Blank the placeholder of each option that takes no value, and return the parameters."""
    for param in params:
        if getattr(param, "is_flag", False):
            param.metavar = ""
    return params


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class Commands(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))
