"""Comparing a result with its declared type."""

import types
import typing


def assert_fits(value, kind, where="result"):
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):  # Always of one type and None.
        if value is not None:
            assert_fits(value, arguments[0], where)
    elif origin is typing.Literal:
        assert value in arguments, where
    elif typing.is_typeddict(kind):
        hints = typing.get_type_hints(kind)
        assert value.keys() - hints.keys() == set(), f"Add these to library/results.py: {where}"
        assert kind.__required_keys__ - value.keys() == set(), where
        for key, each in value.items():
            assert_fits(each, hints[key], f"{where}.{key}")
    elif origin:
        assert isinstance(value, origin), where
        for each in value.values() if origin is dict else value:
            assert_fits(each, arguments[-1], f"{where}[]")
    elif kind is not typing.Any:
        assert isinstance(value, (int, float) if kind is float else kind), where
