"""Checks of how the ePDG is found, whom it admits and what it grants."""

from epdg_client.base.countries import mnc_length
from epdg_client.base.identities import Plmn
from epdg_client.config.ike_manner import IkeManner
from epdg_client.config.load import update_settings
from epdg_client.conformance.bench import Bench, Trial
from epdg_client.conformance.verdicts import Blocked, Broken, Inapplicable
from epdg_client.eap.packet import REQUEST
from epdg_client.selection.names import operator_name
from epdg_client.ue.commands import Attach
from epdg_client.ue.tunnel import Tunnel

# The categories of TS 23.401 4.3.12.1, from the strictest.
REGULATIONS = ("normal-only", "valid-imsi", "imsi-present", "all")
_NO_USIM = dict.fromkeys(("sim", "pin", "imsi", "k", "opc", "op"))
_AKA_CHALLENGES = (bytes((23, 1)), bytes((50, 1)))  # Type and subtype, for AKA and AKA'.


async def emergency_name(bench: Bench) -> str:
    bench.events += bench.lookups
    candidates, error = bench.selection
    if not candidates:
        raise Blocked(f"Selection gave no name. {error.message if error else ''}")
    plmn = (bench.target or candidates[0]).plmn
    name = operator_name(plmn, sos=True) if plmn else None
    named = [each for each in candidates if name and (each.name or "").endswith(name)]
    if not named:
        raise Inapplicable("The ePDG is configured, so the phone looks up no operator name.")
    for each in named:
        if each.addresses:
            return f"{each.name} resolves to {', '.join(each.addresses)}."
    last = named[-1]
    if last.note.startswith("has no address"):
        raise Broken(f"{last.name} {last.note}.")
    raise Blocked(f"{last.name} {last.note}, which does not show that it is missing.")


async def emergency_attach(bench: Bench) -> str:
    trial = bench.baseline
    bench.events += trial.events if bench.target else bench.lookups
    if tunnel := trial.tunnel:
        how = "by EAP-AKA" if tunnel.auth != "imei" else "by its IMEI alone"
        return f"The phone attached {how}, and got {_addresses(tunnel)}."
    refused = trial.opened and trial.outcome == "rejected"
    if refused and not bench.has_usim and bench.expected.regulation != "all":
        raise Blocked(f"There is no USIM, and the network may refuse an IMEI. {trial.why}")
    raise Broken(str(trial.failure.error if trial.failure else bench.selection.error))


async def emergency_idr(bench: Bench) -> str:
    bench.need_answer()
    trial = await bench.attach(idr="EMERGENCY")
    if trial.tunnel:
        return "An attach with the IDr EMERGENCY gave a tunnel."
    usual = bench.settings.ike_manner.idr
    other = "sos" if usual == "EMERGENCY" else usual
    if trial.opened and trial.outcome != "untrusted" and trial.notify != "IMEI_NOT_ACCEPTED":
        bench.note(f"for comparison, the IDr {other}")
        if (await bench.attach(idr=other)).tunnel:
            raise Broken(f"The IDr {other} gives a tunnel, but EMERGENCY does not. {trial.why}")
    raise Blocked(f"The attach failed, but nothing shows that the IDr is why. {trial.why}")


async def emergency_support(bench: Bench) -> str:
    async with bench.tunnel() as tunnel:
        if not tunnel.emergency_support:
            raise Broken("No IKE_AUTH response of an emergency attach holds EMERGENCY_SUPPORT.")
    if (apn := bench.settings.request.apn) is None or not bench.has_usim:
        return "An IKE_AUTH response holds EMERGENCY_SUPPORT."
    trial = await bench.attach(Attach(apn))
    if trial.tunnel is None:
        raise Blocked(f"The normal attach to the APN {apn} failed. {trial.why}")
    if not trial.tunnel.emergency_support:
        raise Broken(f"No IKE_AUTH response of the attach to {apn} holds EMERGENCY_SUPPORT.")
    return f"EMERGENCY_SUPPORT came in an emergency attach, and in one to the APN {apn}."


async def family(bench: Bench, version: str) -> str:
    if bench.settings.request.ip not in (version, "both"):
        raise Inapplicable(f"With --ip {bench.settings.request.ip}, IPv{version} is not expected.")
    bench.need_tunnel()
    trial = await bench.attach(ip=version, handover_ip4=None, handover_ip6=None)
    if trial.tunnel is None:
        raise Broken(f"Asking for IPv{version} alone gave no tunnel. {trial.why}")
    return f"Asking for IPv{version} alone gave {_addresses(trial.tunnel)}."


async def pcscf(bench: Bench) -> str:
    async with bench.tunnel() as tunnel:
        if not tunnel.pcscf:
            asked = ", ".join(map(str, bench.settings.ike_manner.pcscf_attributes))
            raise Broken(f"CFG_REPLY holds no P-CSCF, though attributes {asked} were asked for.")
        return f"CFG_REPLY names the P-CSCF {', '.join(tunnel.pcscf)}."


async def handover(bench: Bench) -> str:
    held = " and ".join(
        filter(None, (bench.settings.request.handover_ip4, bench.settings.request.handover_ip6))
    )
    if not held:
        raise Inapplicable("Give the address held on 3GPP: --handover-ip4 or --handover-ip6.")
    bench.need_answer()
    trial = bench.handover
    assert trial is not None
    bench.events += trial.events
    if trial.tunnel is None:
        bench.need_tunnel()
        raise Broken(f"The handover of {held} gave no tunnel. {trial.why}")
    kept = trial.tunnel.kept or {}
    if False in (kept.get("ip4"), kept.get("ip6_prefix")):  # Only the prefix counts (7.2.2.1).
        raise Broken(f"The phone held {held}, but was given {_addresses(trial.tunnel)}.")
    return f"The phone held {held}, and was given {_addresses(trial.tunnel)}."


async def profile(bench: Bench, name: str) -> str:
    if not bench.expected.handsets:
        raise Inapplicable("No standard asks for it. If the network should, add --handsets.")
    bench.need_tunnel()
    # How the key is derived is the network's choice, and no part of a shipped profile.
    plain = IkeManner(imei_key=bench.settings.ike_manner.imei_key)
    like = update_settings(bench.settings._replace(ike_manner=plain), {"profile": name})
    trial = await bench.attach(**like.ike_manner._asdict(), force_udp=like.network.force_udp)
    if (tunnel := trial.tunnel) is None:
        raise Broken(f"Your options give a tunnel, but the profile {name} does not. {trial.why}")
    if bench.need_tunnel().pcscf and not tunnel.pcscf:
        asked = ", ".join(map(str, like.ike_manner.pcscf_attributes))
        raise Broken(f"The profile {name} gets a tunnel, but no P-CSCF under attributes {asked}.")
    return f"The profile {name} got {_addresses(tunnel)}, with {tunnel.ike} and {tunnel.esp}."


async def imei_normal(bench: Bench) -> str:
    apn = bench.settings.request.apn
    asked = apn if apn and apn != "default" else "ims"
    if asked == bench.settings.ike_manner.idr:
        raise Inapplicable(f"With --idr {asked} that APN means an emergency. Give another --apn.")
    bench.need_answer()
    trial = await bench.attach(**_NO_USIM, idr=asked)
    if trial.tunnel:
        raise Broken(f"A phone with no USIM asked for {asked}, and got {_addresses(trial.tunnel)}.")
    if not trial.opened:
        raise Blocked(f"The attach ended before the ePDG had decided. {trial.why}")
    if trial.notify == "NO_APN_SUBSCRIPTION" and asked != apn:
        raise Inapplicable(
            f"The network may have no APN {asked}. Give one that it has, with --apn."
        )
    other_key = trial.eap_succeeded and trial.notify == "AUTHENTICATION_FAILED"
    if trial.outcome == "untrusted" or other_key:
        bench.need_tunnel()
        raise Inapplicable(f"The two could not authenticate, so nothing was decided. {trial.why}")
    if trial.outcome == "no-response":
        bench.note("no response; for comparison, an emergency attach")
        if not (await bench.attach(**_NO_USIM)).answered:
            raise Blocked("The ePDG has stopped answering, also in an emergency.")
    return f"A phone with no USIM asked for {asked}, and got no tunnel. {trial.why}"


async def imei_only(bench: Bench) -> str:
    admits = _regulation(bench) == "all"
    trial = await bench.attach(**_NO_USIM)
    return _judge(bench, trial, "a phone with no USIM", admits, "IMEI_NOT_ACCEPTED")


async def unknown_imsi(bench: Bench) -> str:
    admits = _regulation(bench) in ("imsi-present", "all")
    if (imsi := bench.expected.unknown_imsi) is None:
        raise Inapplicable("Give an IMSI that the network does not know, with --unknown-imsi.")
    plmn = bench.home
    if plmn is None or not imsi.startswith("".join(plmn)):
        plmn = Plmn(imsi[:3], imsi[3 : 3 + (mnc_length(imsi[:3]) or 2)])
    card = {"imsi": imsi, "k": bytes(16), "opc": bytes(16), "plmn": plmn}
    trial = await bench.attach(**_NO_USIM | card)
    if any(data[4:6] in _AKA_CHALLENGES and data[0] == REQUEST for data in trial.eap_packets):
        raise Inapplicable(f"The network sent an AKA-Challenge, so it knows the IMSI {imsi}.")
    refusal = "UNAUTHENTICATED_EMERGENCY_NOT_SUPPORTED"
    return _judge(bench, trial, "an unknown IMSI", admits, refusal)


def _regulation(bench: Bench) -> str:
    if bench.expected.regulation is None:
        raise Inapplicable("Say whom the network should admit, with --regulation.")
    bench.need_answer()
    return bench.expected.regulation


def _judge(bench: Bench, trial: Trial, who: str, admits: bool, refusal: str) -> str:
    rule = f"The regulation {bench.expected.regulation}"
    if trial.tunnel and admits:
        return f"{rule} admits {who}, and it got {_addresses(trial.tunnel)}."
    if trial.tunnel:
        raise Broken(f"{rule} excludes {who}, but it got {_addresses(trial.tunnel)}.")
    if trial.notify == refusal and not admits:
        return f"{rule} excludes {who}, and the ePDG answered {refusal}."
    if trial.notify != refusal:
        if not trial.opened or trial.outcome == "untrusted":
            raise Blocked(f"The attach ended before the ePDG had decided. {trial.why}")
        if bench.has_usim:  # What stops a valid subscriber may have stopped this one too.
            bench.need_tunnel()
    if admits:
        raise Broken(f"{rule} admits {who}, but it got no tunnel. {trial.why}")
    silence = " Silence is no refusal." if trial.outcome == "no-response" else ""
    raise Broken(f"{rule} excludes {who}, but {refusal} did not come. {trial.why}{silence}")


def _addresses(tunnel: Tunnel) -> str:
    return " and ".join(filter(None, (tunnel.ip4, tunnel.ip6)))
