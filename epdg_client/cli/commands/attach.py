"""`epdg-client attach`: select an ePDG, attach, report and detach."""

from __future__ import annotations

import contextlib
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from epdg_client.base.errors import EpdgError, InputError
from epdg_client.cli.options import PhoneCommand, ladder_options, load, wants_json
from epdg_client.cli.output import json_option, warn
from epdg_client.cli.startup import collector_paused, load_asyncio_without_tls
from epdg_client.config import values

if TYPE_CHECKING:
    from epdg_client.config.load import Loaded
    from epdg_client.runtime.driver import Driver
    from epdg_client.runtime.tun_bridge import TunRequest
    from epdg_client.ue.commands import Ping

_OWN = ("ping", "count", "interval", "hold", "tun", "tun_netns", "tun_route", "tun_dns")


@click.command("attach", cls=PhoneCommand)
@click.option("--ping", metavar="ADDRESS", help="Send echo requests through the tunnel.")
@click.option("--count", metavar="N", help="How many. Default: 3.")
@click.option("--interval", metavar="S", help="Time between them. Default: 0.2.")
@click.option("--hold", metavar="S", help="Then stay attached; inf is until Ctrl-C.")
@click.option("--tun", metavar="NAME", help="Give the tunnel to the kernel. Implies --hold inf.")
@click.option("--tun-netns", metavar="NAME", help="Put that interface in a network namespace.")
@click.option(
    "--tun-route", metavar="PREFIX|default", multiple=True, help="Also route this. Repeatable."
)
@click.option("--tun-dns", is_flag=True, default=None, help="Use the tunnel's DNS in --tun-netns.")
@ladder_options
@json_option
@collector_paused()
def command(as_json: bool, ladder: bool | None, **given: Any) -> None:
    """Select an ePDG, attach for emergency, report and detach."""
    load_asyncio_without_tls()
    import asyncio

    from epdg_client.cli.running import run_phone
    from epdg_client.ue.commands import Attach, Hold, Ping

    loaded = load(given, _OWN)
    as_json = wants_json(loaded, as_json)
    ping = loaded.ping(Ping)
    if given["duration"] is not None:
        loaded.warnings.append("--duration is the length of a call. To stay attached, use --hold.")
    if not ping and (given["count"] or given["interval"]):
        loaded.warnings.append("--count and --interval have no effect without --ping.")
    tun = _tun(loaded, ping)
    hold = loaded.own(
        "hold", partial(values.parse_seconds, infinite=True), math.inf if tun else 0.0
    )

    async def work(driver: Driver) -> None:
        request = loaded.settings.request
        tunnel = await driver.run(Attach(request.apn, request.handover_ip4, request.handover_ip6))
        with contextlib.ExitStack() as stack:
            if tun:
                from epdg_client.runtime.tun_bridge import TunBridge

                stack.callback(TunBridge(driver, tunnel, tun).close)
            if ping:
                await _send_pings(driver, ping)
            if hold:
                addresses = " and ".join(each for each in (tunnel.ip4, tunnel.ip6) if each)
                on = f" on {tun.name}" if tun else ""
                click.echo(f"Holding the tunnel{on}, as {addresses}. Ctrl-C detaches.", err=True)
                with contextlib.suppress(asyncio.CancelledError):  # The usual way to end a hold.
                    await driver.run(Hold(hold))

    run_phone(loaded, work, as_json=as_json, ladder=ladder)


async def _send_pings(driver: Driver, ping: Ping) -> None:
    """As with ping(8), only getting no reply at all is a failure."""
    result = await driver.run(ping)
    if driver.ue.lost:
        raise driver.ue.lost
    if not result.received:
        raise EpdgError(
            "ping-failed",
            f"The tunnel is up, but none of {result.sent} pings to {ping.address} came back.",
            "An emergency APN often reaches only the P-CSCF: ping that, or try --force-udp.",
        )
    if result.received < result.sent:
        warn(f"{result.sent - result.received} of {result.sent} pings were lost.")


def _tun(loaded: Loaded, ping: Ping | None) -> TunRequest | None:

    if "tun" not in loaded.extra:
        if stray := next((key for key in loaded.extra if key.startswith("tun_")), None):
            message = f"--{stray.replace('_', '-')} has no effect without --tun."
            raise InputError("option-conflict", message, "Name the interface with --tun.")
        return None
    from epdg_client.runtime.tun_bridge import TunRequest

    routes: tuple[str, ...]
    routes = loaded.own("tun_route", partial(values.parse_list, parse=values.parse_text), ())
    request = TunRequest(
        loaded.own("tun", values.parse_text, ""),
        loaded.own("tun_netns", values.parse_text, "") or None,
        routes,
        loaded.own("tun_dns", values.parse_flag, False),
        [ping.address] if ping else [],
    )
    request.check()
    return request
