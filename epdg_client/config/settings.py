"""All options of a phone, checked and in their final form. Each room is given only its parts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from epdg_client.config.identity import SECRETS, IdentityOptions
from epdg_client.config.ike_manner import IkeManner
from epdg_client.config.ims_manner import ImsManner
from epdg_client.config.job import CallOptions, FileOptions, RequestOptions
from epdg_client.config.options import Option
from epdg_client.config.place import NetworkOptions, SelectionOptions, TrustOptions, Whereabouts


class Settings(NamedTuple):
    """No two parts share a name, so users give options without their part."""

    identity: IdentityOptions = IdentityOptions()
    selection: SelectionOptions = SelectionOptions()
    network: NetworkOptions = NetworkOptions()
    trust: TrustOptions = TrustOptions()
    request: RequestOptions = RequestOptions()
    ike_manner: IkeManner = IkeManner()
    call: CallOptions = CallOptions()
    whereabouts: Whereabouts = Whereabouts()
    ims_manner: ImsManner = ImsManner()
    files: FileOptions = FileOptions()

    def get(self, name: str) -> Any:
        return getattr(getattr(self, DECLARED[name].part), name)

    def flat(self) -> dict[str, Any]:
        return {name: self.get(name) for name in DECLARED}

    def changed(self, **values: Any) -> "Settings":
        """Return a copy with other values, which must be parsed already."""
        parts: dict[str, dict[str, Any]] = {}
        for name, value in values.items():
            parts.setdefault(DECLARED[name].part, {})[name] = value
        return self._replace(**{p: getattr(self, p)._replace(**new) for p, new in parts.items()})

    def __repr__(self) -> str:
        shown = (each for each in self.flat().items() if each[0] not in (*SECRETS, "ca"))
        return f"Settings({', '.join(f'{name}={value!r}' for name, value in shown)})"


# The heading in --help and in the manual, where it is not the name of the part.
_GROUPS = {"ike_manner": "Tunnel", "whereabouts": "Call", "ims_manner": "Call"}


def _declared() -> Iterator[Option]:
    for part, defaults in Settings()._asdict().items():
        for name, default in defaults._asdict().items():
            option: Option = type(defaults).__annotations__[name].__metadata__[0]
            kind, text = option.kind, option.help
            if kind == "flag" and default:
                kind, text = "negatable", f"{text} Default: on."
            elif type(default) in (int, float, str) and "Default" not in text:
                text += f" Default: {str(default).removesuffix('.0')}."
            group = _GROUPS.get(part, part.title())
            yield Option(option.metavar, option.parser, text, kind, name, part, group)


DECLARED = {option.name: option for option in _declared()}
BY_NAME = {name: option for name, option in DECLARED.items() if option.kind != "stored"}
# The keys of a profile. They hold no identity, no trust and no waiver of a guard.
MANNER = (*IkeManner._fields, "ip", "force_udp", "plain_names", *ImsManner._fields)
