"""`epdg-client lab`: run the embedded network alone, for other clients."""

from __future__ import annotations

import math
import os
import shlex
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.base.identities import TEST_IMEI
from epdg_client.base.text import printable
from epdg_client.cli.output import expectations, finish, json_option, warn
from epdg_client.config import values

if TYPE_CHECKING:
    from epdg_client.lab.lab import Lab
    from epdg_client.lab.spec import LabSpec


class _WithGuest(click.Command):
    """Takes what follows `--` as a command to run."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        at = args.index("--") if "--" in args else len(args)
        guest = args[at + 1 :]
        if args[at:] == ["--"]:
            raise click.UsageError("No command follows --.", ctx)
        if len(guest) == 1 and _is_lab_file(Path(guest[0])):  # `lab -- FILE`, as in any command.
            at, guest = len(args), []
        rest = super().parse_args(ctx, args[:at])
        ctx.params["guest"] = guest
        return rest

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- COMMAND...]"]


def _is_lab_file(path: Path) -> bool:
    data = os.access(path, os.R_OK) and not os.access(path, os.X_OK)
    return path.suffix == ".toml" or (data and path.suffix not in (".sh", ".py"))


@click.command("lab", cls=_WithGuest)
@click.argument("file", required=False)
@click.option("--replay", metavar="CAPTURE", help="Answer as the ePDG in this capture did.")
@click.option("--keys", metavar="DIR|LOG", help="The capture's keys. Default: beside it.")
@click.option("--session", metavar="N", help="Which of its attaches, as decode numbers them.")
@click.option("--ignore", metavar="eap", help="Use EAP-AKA in place of another method in it.")
@click.option("--duration", metavar="S", help="Stop after this long. Default: at Ctrl-C.")
@click.option("--write", metavar="DIR", help="Write lab.json, ca.pem and phone.toml there.")
@click.option("--ike-port", metavar="PORT", help="The ePDGs' IKE port. Default: a free one.")
@click.option("--nat-port", metavar="PORT", help="Their NAT traversal port. Default: a free one.")
@click.option("--dns", metavar="ADDRESS[:PORT]", help="Where DNS listens. Default: on loopback.")
@click.option("--quiet", is_flag=True, help="Show no line for each attach.")
@click.option("--verbose", is_flag=True, help="Show each IKE and SIP message too.")
@json_option
def command(
    file: str | None, guest: list[str], quiet: bool, verbose: bool, as_json: bool, **given: Any
) -> None:
    """Run the embedded DNS server, ePDGs and IMS on loopback.

    FILE describes the lab in TOML. Without it there is one faultless ePDG, for PLMN 001-01.

    With a COMMAND the lab runs until that ends, and ends with its status. EPDG_CONFIG then names
    a subscriber of the lab, so epdg-client needs no options there.
    """
    import asyncio

    from epdg_client.base.events import Note, Trace
    from epdg_client.config.tables import own_value
    from epdg_client.lab.lab import Lab
    from epdg_client.lab.spec_file import parse_lab_spec, read_lab_spec, unit_doubts
    from epdg_client.lab.standalone import describe, stop_signal, write_files
    from epdg_client.runtime.system_network import SystemNetwork

    option = partial(own_value, given)
    duration = option("duration", partial(values.parse_seconds, infinite=True), math.inf)
    ports = (
        option("ike_port", values.parse_port, 0),
        option("nat_port", values.parse_port, 0),
    )
    dns = option("dns", partial(values.parse_endpoint, port=53), None)
    folder = option("write", values.parse_path, None)
    if guest and given["duration"] is not None:
        message = "With a command the lab stops when that ends, not after --duration."
        raise InputError("option-conflict", message, "Drop it, or put it after the command.")
    aside = as_json or bool(guest)  # Standard output is the result's, or the command's.
    spec = parse_lab_spec({}) if file is None else read_lab_spec(file)
    for doubt in unit_doubts(spec):
        warn(doubt)
    if given["replay"] is not None:
        spec = _imitating(spec, given, aside)
    elif stray := next((key for key in ("keys", "session", "ignore") if given[key]), None):
        message = f"--{stray} has no effect without --replay."
        raise InputError("option-conflict", message, "Name the capture with --replay.")

    def show(name: str, event: object) -> None:
        if isinstance(event, Trace):
            event = Note(event.at, f"{'->' if event.sent else '<-'} {event.peer}  {event.summary}")
        if isinstance(event, Note):
            click.echo(f"{event.at:9.3f}  {name}  {printable(event.text)}", err=aside)

    async def serve() -> dict[str, Any]:
        with stop_signal() as stopped:
            async with await Lab.start(
                spec,
                SystemNetwork(),
                ports=ports,
                dns=dns,
                tracing=verbose,
                on_event=None if quiet or (guest and not verbose) else show,
            ) as lab:
                if guest:
                    return await _host(lab, guest, folder, as_json)
                if folder:
                    write_files(lab, folder)
                click.echo(_instructions(lab, folder), err=as_json)
                await asyncio.wait([stopped], timeout=None if duration == math.inf else duration)
                return describe(lab)

    result = asyncio.run(serve())
    if guest:
        _finish_as_guest(guest, as_json, result)
    attaches = sum(each["attaches"] for each in result["epdgs"])
    click.echo(f"The lab has stopped. Attaches: {attaches}.", err=as_json)
    finish(as_json, None, **result)


async def _host(lab: Lab, argv: list[str], folder: str | None, as_json: bool) -> dict[str, Any]:
    import tempfile

    from epdg_client.lab import guest
    from epdg_client.lab.standalone import describe, write_files

    with tempfile.TemporaryDirectory(prefix="epdg-lab-") as temporary:
        write_files(lab, folder or temporary)
        variables = guest.environment(folder or temporary, warn)
        status = await guest.run(argv, variables, stdout=2 if as_json else None)
    return describe(lab) | {"command_status": status}


def _finish_as_guest(argv: list[str], as_json: bool, result: dict[str, Any]) -> NoReturn:
    status = result["command_status"]
    if not (as_json or expectations):
        sys.exit(status)
    message = f"The command {printable(argv[0])!r} ended with status {status}."
    finish(as_json, EpdgError("command-failed", message) if status else None, **result)


def _imitating(spec: LabSpec, given: dict[str, Any], aside: bool) -> LabSpec:
    from epdg_client.config.tables import own_value
    from epdg_client.replaying.captured import choose_session
    from epdg_client.replaying.either import capture_at, session_number
    from epdg_client.replaying.network import lab_like

    path = Path(own_value(given, "replay", values.parse_path, ""))
    keys = own_value(given, "keys", values.parse_path, "")
    ignored = own_value(given, "ignore", partial(values.parse_choice, choices=["eap"]), "")
    session, warnings = choose_session(
        capture_at(path, wanted=True) or path,
        Path(keys) if keys else None,
        session_number(given["session"]),
        [ignored],
    )
    for warning in warnings:
        warn(warning)
    spec = lab_like(session, spec)
    suites = (("IKE", session.ike_suite), ("ESP", session.esp_suite))
    takes = "".join(f", {name} {suite}" for name, suite in suites if suite)
    outcome = session.outcome or "outcome unknown"
    click.echo(f"Answering as in session {session.number}: {outcome}{takes}.", err=aside)
    return spec


def _instructions(lab: Lab, folder: str | None) -> str:
    lines = [f"DNS   {lab.resolver}"]
    for epdg in lab.epdgs.values():
        lines.append(
            f"ePDG  {epdg.name}  PLMN {epdg.spec.plmn}  {' '.join(epdg.addresses)}  "
            f"ports {lab.ike_port} and {lab.nat_port}"
        )
    lines.append(f"Host  {lab.host4} {lab.host6}  (in the tunnel: ping, UDP echo on port 7)")
    if folder:
        phone = f"--config {shlex.quote(str(Path(folder, 'phone.toml')))}"
    else:  # With no file there is no CA to trust, and keys are not printed.
        ports = f"--ike-port {lab.ike_port} --nat-port {lab.nat_port}"
        phone = f"--imei {TEST_IMEI.imei} --plmn {lab.spec.epdgs[0].plmn} "
        phone += f"--dns {shlex.quote(str(lab.resolver))} {ports} --insecure"
    lines += ["", "To attach:", f"  epdg-client attach {phone} --ping {lab.host4}", ""]
    if not folder:
        lines.insert(-1, "For a USIM and the CA's certificate, start the lab with --write DIR.")
    return "\n".join(lines)
