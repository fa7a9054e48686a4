"""What a lab needs when it runs as a process of its own."""

import asyncio
import json
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from epdg_client.base.errors import InputError
from epdg_client.base.files import write_private
from epdg_client.base.output_files import foreign_file
from epdg_client.base.text import printable
from epdg_client.config.load import CONFIG_VERSION
from epdg_client.lab.lab import Lab

DESCRIPTION_VERSION = 1
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_PHONE_HEADING = "# A phone for the embedded lab. Written anew each time that the lab starts.\n"
_BEGINNINGS = {
    "phone.toml": _PHONE_HEADING.encode(),
    "ca.pem": None,
    "lab.json": b'{\n  "version": %d,\n  "dns": ' % DESCRIPTION_VERSION,
}


@contextmanager
def stop_signal() -> Iterator[asyncio.Future[None]]:
    """Yield a future that Ctrl-C or SIGTERM cancels."""
    loop = asyncio.get_running_loop()
    stopped: asyncio.Future[None] = loop.create_future()
    for number in _SIGNALS:
        loop.add_signal_handler(number, stopped.cancel)
    try:
        yield stopped
    finally:
        for number in _SIGNALS:
            loop.remove_signal_handler(number)


def describe(lab: Lab) -> dict[str, Any]:
    """Return where the lab is and what it has done, for JSON. It holds no key."""
    epdgs = [
        {
            "name": each.name,
            "plmn": str(each.spec.plmn),
            "addresses": list(each.addresses),
            "attaches": each.attaches,
            "tunnels": len(each.tunnels),
            "dropped": dict(each.dropped),
        }
        for each in lab.epdgs.values()
    ]
    ports = {"ike_port": lab.ike_port, "nat_port": lab.nat_port}
    hosts = {"host4": lab.host4, "host6": lab.host6}
    return {"dns": str(lab.resolver), **ports, **hosts, "epdgs": epdgs}


def _whereabouts(lab: Lab, home: str) -> dict[str, str]:
    """If the subscriber's own PLMN has no ePDG here, it is a visitor, or is given one."""
    if any(str(each.plmn) == home for each in lab.spec.epdgs):
        return {}
    listed = {each.mcc for each in lab.spec.countries} - {home[:3]}
    first = next(iter(lab.epdgs.values()))
    mcc = first.spec.plmn.mcc
    return {"country": mcc} if mcc in listed else {"epdg": first.addresses[0]}


def phone_of(lab: Lab) -> dict[str, Any]:
    """Return the options of a phone that can attach in this lab."""
    options = lab.phone_options()
    return options | _whereabouts(lab, options["plmn"])


def write_files(lab: Lab, folder: str) -> None:
    """Write the CA, a phone's configuration and, last, lab.json, for which a script can wait."""
    path = Path(folder)
    phone = path / "phone.toml"
    try:
        path.mkdir(parents=True, exist_ok=True)
        foreign = foreign_file(path, _BEGINNINGS)
    except OSError as error:
        message = f"The directory {printable(folder)} cannot be used: {error.strerror}."
        raise InputError("file-unwritable", message, "Give --write another one.") from None
    if foreign:
        message = f"{printable(folder)} holds a {foreign.name} that no lab wrote."
        raise InputError("file-unwritable", message, "Give --write another directory.")
    options = {"version": CONFIG_VERSION} | phone_of(lab) | {"ca": "ca.pem"}
    lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items())
    write_private(phone, (_PHONE_HEADING + lines).encode())
    write_private(path / "ca.pem", lab.ca_pem)
    description = {"version": DESCRIPTION_VERSION} | describe(lab)
    write_private(path / "lab.json", json.dumps(description, indent=2).encode() + b"\n")
