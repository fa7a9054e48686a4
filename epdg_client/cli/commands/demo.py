"""`epdg-client demo`: one emergency call, told from start to end, against the embedded lab."""

from __future__ import annotations

import shutil
from typing import TYPE_CHECKING, Any

import click

from epdg_client.base.errors import EpdgError
from epdg_client.cli.output import finish, json_option

if TYPE_CHECKING:
    from epdg_client.runtime.driver import Driver, Event

_LAB = {
    "country": [{"mcc": "002", "plmns": ["002-01", "002-02", "002-03"]}],
    "epdg": [
        {"plmn": "002-01", "outer_ip": "4", "silent": True},
        {"plmn": "002-02", "outer_ip": "4", "regulation": "valid-imsi"},
        {"plmn": "002-03", "outer_ip": "4", "regulation": "all"},
    ],
}
_PHONE = {"imei": "490154203237518", "plmn": "001-01", "country": "002", "ip": "4"}
_CALL = {"duration": 0.5, "linger": 0, "location": "48.2,16.37,40"}
_STORY = (
    "A phone with no SIM dials 112 abroad. DNS lists three networks: the first is silent, the\n"
    "second takes no call by IMEI, the third does. All of it runs on this machine's loopback.\n"
)
_NEXT = "To hear it: epdg-client run call-handover --save-audio call.wav"


@click.command("demo")
@click.option("--record", metavar="DIR", help="Write the capture, its keys and what replay needs.")
@click.option("--handover", is_flag=True, help="Hand a call over to Wi-Fi and back instead.")
@json_option
def command(record: str | None, handover: bool, as_json: bool) -> None:
    """Start the lab on loopback, then attach and call with no SIM."""
    (_hand_over if handover else _call_abroad)(record, as_json)


def _hand_over(record: str | None, as_json: bool) -> None:
    from epdg_client.cli.output import console
    from epdg_client.report.table import Table
    from epdg_client.scenario import results
    from epdg_client.scenario.experiment import Experiment
    from epdg_client.scenario.file import read_scenario, shipped
    from epdg_client.scenario.plan import Overrides, Plan

    scenario = read_scenario(shipped()["call-handover"])._replace(repeat=1)
    plan = Plan(scenario, Overrides({"record": record, "ip": "4"}))
    experiment = Experiment(plan) if as_json else Experiment(plan, tracing=True, on_event=_show)
    experiment.check()
    if not as_json:
        click.echo(f"{scenario.description}\n")
    experiment.perform()
    if not as_json:
        table = Table(["Step", "Took, ms", "Audio gap, ms", "MOS, an estimate", "Call kept"])
        for done in (done for run in experiment.runs[0] for done in run.steps):
            if done.step.do in ("call", "handover"):
                figures = "duration_ms", "audio_gap_ms", "mos", "call_kept"
                table.add(done.step.label, *map(done.figures.get, figures))
        console().print("", table.for_terminal())
        console().print("", results.conditions(experiment), _NEXT, sep="\n")
    finish(as_json, experiment.error, **results.as_json(experiment))


def _call_abroad(record: str | None, as_json: bool) -> None:
    import asyncio

    from epdg_client.cli.running import drive
    from epdg_client.cli.summary import summary
    from epdg_client.config.load import load_settings
    from epdg_client.lab.lab import Lab
    from epdg_client.lab.spec_file import parse_lab_spec
    from epdg_client.runtime.driver import Driver
    from epdg_client.runtime.system_network import SystemNetwork

    async def play() -> tuple[EpdgError | None, dict[str, Any]]:
        network = SystemNetwork()
        async with await Lab.start(parse_lab_spec(_LAB), network, tracing=False) as lab:
            options = lab.options() | _PHONE | _CALL | {"record": record, "force_udp": True}
            driver = Driver(
                load_settings(options).settings, network, on_event=None if as_json else _show
            )
            return await drive(driver, lambda driver: _emergency(driver, lab.host4))

    if not as_json:
        click.echo(_STORY)
    error, result = asyncio.run(play())
    if not as_json:
        click.echo(f"\n{summary(result)}")
    finish(as_json, error, **result)


async def _emergency(driver: Driver, host: str) -> None:
    from epdg_client.ue.commands import Attach, Call, Ping

    await driver.run(Attach())
    if not (await driver.run(Ping(host, 1))).received:
        message = "The lab's host did not answer a ping through the tunnel."
        raise EpdgError("ping-failed", message, "Check that no firewall filters loopback.")
    if error := (await driver.run(Call("112"))).error:
        raise error


def _show(event: Event) -> None:
    """Keep to one screen: of DNS only the list of networks, and no line that wraps."""
    from epdg_client.base.events import Trace
    from epdg_client.cli.running import show_rung

    routine = isinstance(event, Trace) and (
        (event.protocol == "dns" and (event.sent or "NAPTR" not in event.summary))
        or "100 Trying" in event.summary
    )
    if not routine:
        show_rung(event, width=shutil.get_terminal_size((120, 0)).columns)
