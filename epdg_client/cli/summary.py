"""A JSON result in a few lines for people."""

from collections.abc import Iterator, Mapping
from typing import Any

from epdg_client.base.text import printable

MAX_ATTEMPTS = 8
Row = tuple[str, str]

_TRUST = {
    "certificate": "certificate verified",
    "eap-only": "ePDG proved by EAP alone",
    "insecure": "ePDG NOT VERIFIED (--insecure)",
}


def summary(result: Mapping[str, Any]) -> str:
    rows = list(_attempts(result["attempts"]))
    if result["barred_plmns"]:
        rows.append(("Barred", ", ".join(f"PLMN {each}" for each in result["barred_plmns"])))
    if result["tunnel"]:
        rows += _tunnel(result["tunnel"], result["timings_ms"])
    if ping := result["ping"]:
        rtt = f", median {ping['rtt_ms']['median']:.1f} ms" if ping["rtt_ms"] else ""
        rows.append(
            ("Ping", f"{ping['received']} of {ping['sent']} back from {ping['address']}{rtt}")
        )
    if result["call"]:
        rows.append(("Call", _call(result["call"])))
        rows += _media(result["call"])
    return "\n".join(f"{label:<9} {printable(text)}" for label, text in rows)


def _attempts(attempts: list[dict[str, Any]]) -> Iterator[Row]:
    others = [each for each in attempts if each["outcome"] not in ("connected", "unused")]
    for attempt in others[-MAX_ATTEMPTS:]:
        outcome = attempt["outcome"]
        if attempt["notify"]:
            proof = "authenticated" if attempt["authenticated"] else "not authenticated"
            outcome += f" with {attempt['notify']} ({proof})"
        plmn = f" of PLMN {attempt['plmn']}" if attempt["plmn"] else ""
        yield "Tried", f"{attempt['address'] or attempt['name']}{plmn}: {outcome}"


def _tunnel(tunnel: dict[str, Any], timings: dict[str, Any]) -> Iterator[Row]:
    purpose = f"for the APN {tunnel['apn']}" if tunnel["apn"] else "for emergency"
    means = tunnel["auth"].upper().replace("-PRIME", "'")
    time = f" in {timings['total']:.0f} ms" if timings["attach"] is not None else ""
    yield "Attached", f"{purpose} to {tunnel['epdg']} by {means}{time}; {_TRUST[tunnel['trust']]}"
    addresses = " ".join(each for each in (tunnel["ip4"], tunnel["ip6"]) if each)
    if tunnel["address_kept"] is not None:
        kept = tunnel["kept"] or {}
        remark = "kept" if tunnel["address_kept"] else "not those held before"
        if kept.get("ip6_prefix") and not kept["ip6_interface_id"]:
            remark += "; the ePDG gave the IPv6 prefix with another interface ID"
        addresses += f" ({remark})"
    yield "Address", addresses
    yield "P-CSCF", " ".join(tunnel["pcscf"]) or "none was given"
    if numbers := tunnel["emergency_numbers"]:
        named = (f"{n['number']} ({'/'.join(n['services']) or 'sos'})" for n in numbers)
        yield "Numbers", ", ".join(named)
    yield "Ciphers", f"IKE {tunnel['ike']}, ESP {tunnel['esp']}"
    counts = ("child_rekeys", "ike_rekeys", "moves", "reattaches")
    if lived := [f"{key.replace('_', ' ')}: {tunnel[key]}" for key in counts if tunnel[key]]:
        yield "Survived", ", ".join(lived).replace("ike", "IKE")


def _call(call: dict[str, Any]) -> str:
    if not call["answered"]:
        return f"{call['urn']}: not answered"
    return (
        f"{call['urn']}, {call['mode']}, answered in {call['time_to_answer_ms']:.0f} ms; "
        f"{call['codec']}, {call['rtp_sent']} RTP packets sent and {call['rtp_received']} received"
    )


def _media(call: dict[str, Any]) -> Iterator[Row]:
    quality = []
    if call["rtp_received"]:
        quality.append(f"in: {call['rtp_lost']} lost, jitter {call['jitter_ms']:.1f} ms")
    if call["peer_rtp_lost"] is not None:
        quality.append(f"out: {call['peer_rtp_lost']} lost, jitter {call['peer_jitter_ms']:.1f} ms")
    if call["round_trip_ms"] is not None:
        quality.append(f"round trip {call['round_trip_ms']:.1f} ms")
    if quality:
        yield "Audio", "; ".join(quality)
    for label, key in ("Keys", "dtmf"), ("Text", "text"):
        sent, received = call[f"{key}_sent"], call[f"{key}_received"]
        if sent or received:
            yield label, f"sent {sent!r}, received {received!r}"
