"""`epdg-client decode`: prints each frame as it is read, then the findings."""

from __future__ import annotations

import functools
import itertools
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from epdg_client.base.errors import EpdgError
from epdg_client.cli.output import SCHEMA, expectations, finish, json_option, outcome, warn
from epdg_client.cli.startup import collector_paused, resume_collector

if TYPE_CHECKING:
    from epdg_client.capture.decode import Decoder
    from epdg_client.capture.frame import Frame

_RUNG = "%6d %9.3f  %s  %s"  # Twice as quick as an f-string with widths.
_RTP_SHOWN = 2
_LINES_A_WRITE = 256
_COLOURS = {"pass": "green", "fail": "red", "skip": "yellow"}


@click.command("decode")
@click.argument("capture", type=click.Path(path_type=Path))
@click.option(
    "--keys",
    type=click.Path(path_type=Path),
    metavar="DIR|LOG",
    help="The folder of Wireshark's ikev2_decryption_table and esp_sa, or a strongSwan log. "
    "Default: the capture's folder.",
)
@click.option("--junit", metavar="FILE", help="Write the verdicts as JUnit XML.")
@json_option
@collector_paused()
def command(capture: Path, keys: Path | None, junit: str | None, as_json: bool) -> None:
    """Decrypt, explain and judge a capture.

    CAPTURE is pcap or pcapng, gzipped or not, of any client. The status is 1 if the client
    breaks a rule of TS 24.302 7.2.5 or of emergency registration, if a key is wrong or none fits,
    or if no packet is understood.
    """
    from epdg_client.capture.fields import frame_as_dict
    from epdg_client.library.decoding import conclude, open_capture

    resume_collector()
    decoder = open_capture(capture, keys, junit)
    rest = decoder.frames()
    # A file that is no capture must fail before anything is printed.
    frames: Iterator[Frame] = itertools.chain(list(itertools.islice(rest, 1)), rest)
    kept: list[Frame] = []
    if any(each.path.split(".")[0] == "frames" for each in expectations):  # Else none is stored.
        frames = _keeping(frames, kept)
    if as_json:
        _print_frames(decoder, frames)
    else:
        _print_ladder(decoder, frames, live=not (capture.is_file() or capture.is_dir()))
    fields = conclude(decoder, junit)
    result = {"frames": [frame_as_dict(frame) for frame in kept], **fields}
    if as_json:
        click.echo(f"\n], {json.dumps(fields | outcome(decoder.error, result))[1:]}")
    for warning in decoder.warnings:
        if warning is not decoder.error:
            warn(str(warning))
    finish(False, decoder.error, **result)


def _keeping(frames: Iterator[Frame], kept: list[Frame]) -> Iterator[Frame]:
    for frame in frames:
        kept.append(frame)
        yield frame


def _print_frames(decoder: Decoder, frames: Iterator[Frame]) -> None:
    """`frames` comes before `ok`, which is known only at the end."""
    from epdg_client.capture.fields import frame_as_dict

    write = sys.stdout.write
    write(f'{{"schema": {SCHEMA}, "frames": [')
    try:
        for index, frame in enumerate(frames):
            write((",\n" if index else "\n") + json.dumps(frame_as_dict(frame)))
    except KeyboardInterrupt:
        decoder.error = EpdgError("interrupted", "The run was interrupted.")


def _print_ladder(decoder: Decoder, frames: Iterator[Frame], *, live: bool) -> None:
    """The UE is on the left. A `live` capture, as from a pipe, has each line printed at once."""
    from epdg_client.library.decoding import finding_line

    click.echo(f"{'Frame':>6} {'Time':>9}  {'UE':>15}     {'Network':<15}  Message")
    totals: list[int] = []
    rungs = _rungs(frames, totals)
    while lines := list(itertools.islice(rungs, 1 if live else _LINES_A_WRITE)):
        click.echo("\n".join(lines))
    shown, protected, decrypted = totals
    click.echo(
        f"\n{decoder.packets} packets: {shown} explained, "
        f"{decrypted} of {protected} protected ones decrypted."
    )
    skipped = decoder.skipped.sentence()
    click.echo(skipped and f"{skipped}\n")
    _print_sessions([session.as_dict() for session in decoder.sessions])
    for finding in decoder.findings:
        if finding.frame:
            verdict = click.style(finding.verdict.upper(), fg=_COLOURS[finding.verdict])
            click.echo(f"{verdict} {finding_line(finding)}")
    if untested := [finding.rule for finding in decoder.findings if not finding.frame]:
        verdict = click.style("SKIP", fg=_COLOURS["skip"])
        click.echo(f"{verdict} Not shown by this capture: {', '.join(untested)}.")


def _print_sessions(sessions: list[dict[str, Any]]) -> None:
    for each in sessions:
        ends = " to ".join(filter(None, (each["ue"], each["epdg"])))
        outcome = each["outcome"] or ("outcome unknown" if each["epdg"] else "no attach captured")
        # The one refusal that needs no notify.
        cause = each["notify"] or ("EAP-Failure" if outcome == "rejected" else None)
        took = each["timings_ms"]["total"]
        click.echo(
            f"Session {each['number']}, frames {each['first_frame']}-{each['last_frame']}, {ends}: "
            + click.style(f"{outcome} with {cause}" if cause else outcome, bold=True)
            + ("" if took is None else f" after {took:.0f} ms")
        )
        call = each["call"] or {}
        rows = {
            "Identities": {"IDi": each["idi"], "IDr": each["idr"], "IMEI": each["imei"]},
            "Algorithms": {"IKE": each["ike"], "ESP": each["esp"], "EAP": each["eap_method"]},
            "Addresses": {
                "IPv4": each["ip4"],
                "IPv6": each["ip6"],
                "P-CSCF": " ".join(each["pcscf"]),
            },
            "IMS": {
                "REGISTER": each["registration"],
                f"{call.get('mode')} call to {call.get('urn')}": call
                and (call["status"] or "with no final response"),
            },
        }
        for title, cells in rows.items():
            if line := ", ".join(f"{name} {value}" for name, value in cells.items() if value):
                click.echo(f"  {title:11} {line}")
        if each["problem"]:
            click.echo(f"  {'Not read':11} {each['problem']}")
    if sessions:
        click.echo()


def _rungs(frames: Iterator[Frame], totals: list[int]) -> Iterator[str]:
    """A run of RTP is folded. `totals` ends as the frames, those protected and those decrypted."""
    shown = protected = decrypted = rtp = 0
    for number, time, (source, destination, _, _), from_ue, content, _ in frames:
        shown += 1
        protected += content.protected
        decrypted += content.decrypted
        if content.inner == "rtp":
            rtp += 1
            if rtp > _RTP_SHOWN:
                continue
        elif rtp:
            yield from _folded(rtp)
            rtp = 0
        line = _RUNG % (number, time, _ends(source.ip, destination.ip, from_ue), content.summary)
        yield line + click.style(f" [{content.problem}]", "red") if content.problem else line
    yield from _folded(rtp)
    totals += shown, protected, decrypted


def _folded(rtp: int) -> Iterator[str]:
    if rtp > _RTP_SHOWN:
        yield f"{'':55}and {rtp - _RTP_SHOWN} more RTP packets"


@functools.lru_cache(1024)
def _ends(source: str, destination: str, from_ue: bool) -> str:
    ue, arrow, peer = (source, "-->", destination) if from_ue else (destination, "<--", source)
    return f"{ue:>15} {arrow} {peer:<15}"
