"""What `--help` shows: examples, the options that most people need, then the rest in groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import click


class Page(NamedTuple):
    examples: Mapping[str, str]  # What it does, and the line that does it. Tests run them in order.
    common: str  # Flags.
    groups: Mapping[str, str] = {}  # Of the command's own flags. Those of the phone have theirs.


_EVERYWHERE = {
    "Output": "--html --csv --plots --junit --save-audio --ladder --quiet --json --expect --help",
    "Files": "--config --record",
}

PAGES = {
    "epdg-client": Page(
        {
            "See an emergency call": "epdg-client demo",
            "Attach to the embedded lab": "epdg-client lab -- epdg-client attach",
            "See a command's examples and options": "epdg-client attach --help",
        },
        "--version --help",
    ),
    "demo": Page({"See an emergency call": "epdg-client demo"}, "--handover --record"),
    "select": Page(
        {"Ask the lab's DNS": "epdg-client lab -- epdg-client select --ladder"},
        "--config --imei --plmn --country --dns",
    ),
    "attach": Page(
        {
            "To the embedded lab": "epdg-client lab -- epdg-client attach --ping 203.0.113.10",
            "To your ePDG, keeping a capture": "epdg-client attach --config phone.toml "
            "--epdg 198.51.100.10 --record rec",
        },
        "--config --epdg --imsi --k --opc --imei --ca --ping --record",
        {"Once attached": "--count --interval --hold --tun --tun-netns --tun-route --tun-dns"},
    ),
    "call": Page(
        {
            "Through the embedded lab": "epdg-client lab -- epdg-client call 112 --duration 1",
            "Through your ePDG": "epdg-client call --config phone.toml --duration 1 "
            "--location 48.2,16.37",
        },
        "--config --epdg --ca --duration --location --save-audio --record",
        {"Call": "--play"},
    ),
    "run": Page(
        {
            "Measure a handover": "epdg-client run 3gpp-to-wlan-ipv4 --html handover.html",
            "Start a scenario of your own": "epdg-client run wlan-to-wlan --show > mine.toml",
        },
        "--list --show --repeat --html --csv",
        {
            "Runs": "--seed --workers --real-time",
            "On a real network": "--no-lab --ping --move-to --cellular --cellular-hook",
        },
    ),
    "decode": Page(
        {"With the keys in a folder": "epdg-client decode rec/capture.pcapng --keys rec"},
        "--keys --junit",
    ),
    "profile": Page(
        {"Learn a phone's manner": "epdg-client profile rec/capture.pcapng > handset.toml"},
        "--keys --session",
    ),
    "replay": Page(
        {
            "What --record wrote, offline": "epdg-client replay rec",
            "A capture, at your ePDG": "epdg-client replay rec/capture.pcapng --config phone.toml",
        },
        "--config --epdg --keys --session --ignore",
    ),
    "check": Page(
        {
            "The embedded lab": "epdg-client lab -- epdg-client check --html check.html",
            "Your ePDG": "epdg-client check --config phone.toml --only certificate,ipv4",
        },
        "--config --epdg --ca --list --only --skip --junit --html",
        {
            "The network under test": "--regulation --unknown-imsi --handsets --move-to --ping "
            "--count --interval"
        },
    ),
    "load": Page(
        {"Against your ePDG": "epdg-client load --config phone.toml --attaches 20 --rate 50"},
        "--config --epdg --attaches --rate --concurrency --subscribers --html",
    ),
    "lab": Page(
        {
            "Run a command against it": "epdg-client lab -- epdg-client attach",
            "Serve other clients for a time": "epdg-client lab --write lab --duration 1",
        },
        "--write --duration --verbose",
        {
            "Imitating a capture": "--replay --keys --session --ignore",
            "Where it listens": "--ike-port --nat-port --dns",
        },
    ),
    "state": Page(
        {
            "Keep a phone's state": "epdg-client attach --config phone.toml --state phone.json",
            "Lift its bars": "epdg-client state phone.json --power-cycle",
        },
        "--power-cycle --insert-card --remove-card",
        {"Files": "--state"},
    ),
}


def help_text(ctx: click.Context) -> str:
    command, out = ctx.command, ctx.make_formatter()
    page = PAGES[command.name or ""]
    command.format_usage(ctx, out)
    summary, _, details = (command.help or "").partition("\n\n")
    _describe(summary, ctx, out)
    with out.section("Examples" if len(page.examples) > 1 else "Example"):
        for what, line in page.examples.items():
            out.write(f"  # {what}\n  {line}\n")  # Never wrapped, so that it can be pasted.
    if isinstance(command, click.Group):
        command.format_commands(ctx, out)
    for number, (title, rows) in enumerate(_sections(ctx, page).items()):
        with out.section(title):
            out.write_dl(rows)
        if number == 0:
            _describe(details, ctx, out)
    return out.getvalue().rstrip("\n")


def _describe(text: str, ctx: click.Context, out: click.HelpFormatter) -> None:
    # A docstring's first line is not indented, and click takes the margin from the others.
    click.Command(None, help=f"\n{text}" if text else None).format_help_text(ctx, out)


def _sections(ctx: click.Context, page: Page) -> dict[str, list[tuple[str, str]]]:
    rows = {
        each.opts[-1]: (row, getattr(each, "group", ""))
        for each in ctx.command.params
        if isinstance(each, click.Option) and (row := each.get_help_record(ctx))
    }
    sections = {"Common options": [rows.pop(flag)[0] for flag in page.common.split()]}
    titles = {
        flag: title
        for groups in (_EVERYWHERE, page.groups)
        for title, flags in groups.items()
        for flag in flags.split()
    }
    for flag, (row, group) in rows.items():
        sections.setdefault(group or titles.get(flag, "More options"), []).append(row)
    return sections
