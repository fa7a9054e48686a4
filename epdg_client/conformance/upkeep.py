"""Checks of a tunnel's life: repeats, fragments, traffic, rekeying, moving and its end."""

from epdg_client.base.errors import EpdgError
from epdg_client.conformance.bench import Bench, responses_in
from epdg_client.conformance.late_network import HOLD
from epdg_client.conformance.verdicts import Blocked, Broken, Inapplicable
from epdg_client.ike.wire.constants import Exchange, NotifyType, name_of
from epdg_client.ue import commands as c
from epdg_client.ue.tunnel import Tunnel

_REPEATED = (Exchange.IKE_SA_INIT, Exchange.IKE_AUTH)
_SMALL_MTU = 576
_BALLAST = "VID=" + "00" * 400  # No request with it fits that MTU. It must be ignored (3.12).
_PING_ROUNDS = 3  # The ePDG may first check that the new address is the phone's (RFC 4555 3.7).


async def retransmission(bench: Bench) -> str:
    bench.need_tunnel()
    bench.note("the first response of each exchange is held back, so that the phone asks again")
    bench.network.delay(_REPEATED)
    try:
        trial = await bench.attach()
        repeats = list(bench.network.repeats)
    finally:
        bench.network.delay(())
    for exchange, identical in repeats:
        name = name_of(Exchange, exchange)
        if identical is None:
            raise Broken(f"The ePDG answered {name} once, but not its repeats within {HOLD:g} s.")
        if not identical:
            raise Broken(f"The ePDG answered a repeated {name} with other octets than before.")
    if len(repeats) < len(_REPEATED):
        raise Blocked(f"The attach ended before both requests were repeated. {trial.why}")
    if trial.tunnel is None:
        raise Broken(f"After the repeated requests the attach failed. {trial.why}")
    return "A repeated IKE_SA_INIT and IKE_AUTH each got the same response, octet for octet."


async def fragments(bench: Bench) -> str:
    bench.need_tunnel()
    offer = NotifyType.IKEV2_FRAGMENTATION_SUPPORTED
    large = {
        "sa_init_payloads": bench.announcing(offer),
        "auth_payloads": (*bench.settings.ike_manner.auth_payloads, _BALLAST),
    }
    trial = await bench.attach(**large, mtu=_SMALL_MTU)
    if not trial.opened:
        raise Blocked(f"The attach ended before IKE_AUTH. {trial.why}")
    if not any(each.notify(offer) for each in trial.responses(Exchange.IKE_SA_INIT)):
        raise Inapplicable(f"The ePDG does not announce {offer.name}, which is optional.")
    if trial.tunnel:
        return f"An IKE_AUTH request in fragments of {_SMALL_MTU} octets led to a tunnel."
    bench.note("for comparison, the same request whole")
    if (await bench.attach(**large, mtu=9000)).tunnel:
        raise Broken(f"A request gives a tunnel if it is whole, but not in fragments. {trial.why}")
    raise Inapplicable(f"The lengthened request fails even if it is whole. {trial.why}")


async def traffic(bench: Bench) -> str:
    async with bench.tunnel() as tunnel:
        if (ping := _ping_for(bench, tunnel)) is None:
            raise Inapplicable("The ePDG names no P-CSCF. Give a host that answers, with --ping.")
        try:
            result = await bench.driver.run(ping)
        except EpdgError as error:
            raise Blocked(error.message) from None
    counts = f"{result.received} of {result.sent} pings to {ping.address} came back"
    if result.received:
        return f"{counts}."
    if bench.expected.ping:
        raise Broken(f"{counts}.")
    raise Inapplicable(
        f"{counts}, but a P-CSCF need not answer. Give a host that does, with --ping."
    )


async def rekey(bench: Bench, *, ike: bool) -> str:
    what = "IKE SA" if ike else "child SA"
    async with bench.tunnel() as tunnel:
        ping = _ping_for(bench, tunnel)
        carried = await _carries(bench, ping)
        await _request(bench, c.Rekey(ike))
        if (after := bench.driver.tunnel) is None:
            raise Broken(f"The tunnel ended with the rekeying of its {what}.")
        if carried and not await _carries(bench, ping):
            raise Broken(f"Pings came back before the {what} was rekeyed, but not after.")
    return f"The new {what} has {after.ike if ike else after.esp}; {_proof(carried)}."


async def mobike(bench: Bench) -> str:
    async with bench.tunnel(mobike=True, force_udp=True) as tunnel:
        if not tunnel.mobike:
            raise Inapplicable("The ePDG does not announce MOBIKE_SUPPORTED, which is optional.")
        old = tunnel.local_address
        if bench.expected.move_to == old:
            raise Blocked(f"The tunnel starts at {old} already. Give --move-to another address.")
        ping = _ping_for(bench, tunnel)
        carried = await _carries(bench, ping)
        new = bench.expected.move_to or bench.moving.alias(old)
        where = bench.expected.move_to or "a new port"
        bench.moving.left = old
        try:
            await _move(bench, new, where)
            for _ in range(_PING_ROUNDS):
                if not carried or await _carries(bench, ping):
                    break
            else:
                raise Broken(f"The ePDG confirmed the move to {where}, but pings no longer return.")
        finally:
            bench.moving.left = None
    return f"The ePDG confirmed the move to {where}; {_proof(carried)}."


async def _move(bench: Bench, address: str, where: str) -> None:
    driver = bench.driver
    if driver.tunnel is None:
        raise Blocked(f"The tunnel ended before the move. {driver.ue.lost}")
    # As a setting too, so that the next attach starts from the user's address again.
    await driver.run(c.Configure(driver.settings.changed(local_address=address)))
    try:
        await driver.run(c.Move(address))
    except EpdgError as error:
        if driver.tunnel:  # Nothing was sent.
            raise Blocked(f"The phone cannot move to {where}. {error.message}") from None
        raise Broken(
            f"It announced MOBIKE, but a move to {where} failed. {error.message}"
        ) from None


async def liveness(bench: Bench) -> str:
    async with bench.tunnel(mobike=False):  # With MOBIKE the request would not be empty.
        await _request(bench, c.CheckLiveness())
        _refuse_errors(bench, "an empty INFORMATIONAL request")
    return "The ePDG answered an empty INFORMATIONAL request."


async def delete(bench: Bench) -> str:
    async with bench.tunnel():
        if not await bench.detach():
            raise Broken("The ePDG gave no response to the Delete of the IKE SA, or its repeats.")
        _refuse_errors(bench, "the Delete of the IKE SA")
    return "The ePDG confirmed the Delete of the IKE SA."


def _ping_for(bench: Bench, tunnel: Tunnel) -> c.Ping | None:
    usable = [each for each in tunnel.pcscf if (tunnel.ip6 if ":" in each else tunnel.ip4)]
    return bench.expected.ping or (c.Ping(usable[0]) if usable else None)


async def _carries(bench: Bench, ping: c.Ping | None) -> bool:
    try:
        return (
            ping is not None
            and (await bench.driver.run(c.Ping(ping.address, 3, 0.05))).received > 0
        )
    except EpdgError:
        return False


def _proof(carried: bool) -> str:
    return "pings still come back" if carried else "no host answers pings, so traffic is untested"


async def _request(bench: Bench, command: c.Rekey | c.CheckLiveness) -> None:
    if bench.driver.tunnel is None:
        raise Blocked(f"The tunnel ended before the request. {bench.driver.ue.lost}")
    try:
        await bench.driver.run(command)
    except EpdgError as error:
        raise Broken(error.message) from None


def _refuse_errors(bench: Bench, request: str) -> None:
    if error := responses_in(bench.events)[-1].error():
        raise Broken(f"The ePDG answered {request} with {name_of(NotifyType, error.type)}.")
