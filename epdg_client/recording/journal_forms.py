"""The forms that values take in a journal, each with its way to JSON and its checked way back."""

import base64
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from epdg_client.base.net import parse_ip

MAX_SECONDS = 1e12


class Form(NamedTuple):
    """`load` raises ValueError, with a text that goes after the name of the field."""

    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]
    absent: Any = ...  # What an older journal means by not having the field.


def _plain(what: str, fits: Callable[[Any], object]) -> Form:
    def load(value: Any) -> Any:
        if not fits(value):
            raise ValueError(f"is not {what}")
        return value

    return Form(lambda value: value, load)


ANY = Form(lambda value: value, lambda value: value)
TEXT = _plain("text", lambda value: isinstance(value, str))
FLAG = _plain("true or false", lambda value: isinstance(value, bool))
INTEGER = _plain("a whole number", lambda value: type(value) is int)
TABLE = _plain("an object", lambda value: isinstance(value, dict))
ADDRESS = _plain("an IP address", lambda value: isinstance(value, str) and parse_ip(value))
TIME = _plain("a time", lambda value: type(value) in (int, float) and abs(value) < MAX_SECONDS)
SPAN = Form(
    lambda value: "inf" if value == math.inf else value,
    lambda value: math.inf if value == "inf" else TIME.load(value),
)


def spelt(what: str, dump: Callable[[Any], str], parse: Callable[[str], Any]) -> Form:
    """A value that is written as text."""

    def load(value: Any) -> Any:
        try:
            return parse(TEXT.load(value))
        except ValueError:
            raise ValueError(f"is not {what}") from None

    return Form(dump, load)


HEX = spelt("hexadecimal", bytes.hex, bytes.fromhex)
BASE64 = spelt(
    "base64",
    lambda data: base64.b64encode(data).decode(),
    lambda text: base64.b64decode(text, validate=True),
)


def one_of(*words: str) -> Form:
    return _plain(f"one of {', '.join(words)}", lambda value: value in words)


def optional(form: Form) -> Form:
    return Form(
        lambda value: None if value is None else form.dump(value),
        lambda value: None if value is None else form.load(value),
    )


def listed(form: Form) -> Form:
    def load(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list):
            raise ValueError("is not a list")
        return tuple(map(form.load, value))

    return Form(lambda values: [form.dump(each) for each in values], load)


def load_fields(forms: Mapping[str, Form], data: Any) -> dict[str, Any]:
    found = {}
    TABLE.load(data)
    for name, form in forms.items():
        if name not in data and form.absent is ...:
            raise ValueError(f"has no {name}")
        try:
            found[name] = form.load(data[name]) if name in data else form.absent
        except ValueError as reason:
            raise ValueError(f"has a field {name} that {reason}") from None
    return found


class Record:
    """The stored fields of a class. `renamed` gives the attribute where it has another name."""

    def __init__(
        self, cls: type, renamed: Mapping[str, str] | None = None, /, **forms: Form
    ) -> None:
        self.cls = cls
        self.attributes = {name: (renamed or {}).get(name, name) for name in forms}
        self.form = Form(self._dump, self._load)
        self._forms = forms

    def _dump(self, value: object) -> dict[str, Any]:
        forms = self._forms.items()
        return {name: form.dump(getattr(value, self.attributes[name])) for name, form in forms}

    def _load(self, data: Any) -> object:
        found = load_fields(self._forms, data)
        return self.cls(**{self.attributes[name]: value for name, value in found.items()})


def choice(records: Mapping[str, Record]) -> Form:
    """An object whose `kind` says which record it is."""
    kinds = {record.cls: kind for kind, record in records.items()}
    tag = {"kind": one_of(*records)}

    def dump(value: object) -> dict[str, Any]:
        kind = kinds[type(value)]
        return {"kind": kind, **records[kind].form.dump(value)}

    return Form(dump, lambda data: records[load_fields(tag, data)["kind"]].form.load(data))
