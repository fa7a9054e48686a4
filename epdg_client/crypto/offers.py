"""Proposals as strongSwan spells them, such as `aes128-sha256-modp2048`."""

from epdg_client.crypto.algorithms import ENCRYPTIONS, GROUPS, INTEGRITIES, NO_GROUP, PRFS, Offer

_ALIASES = {
    "aes": "aes128",
    "sha": "sha1",
    "curve25519": "x25519",
    "modpnone": "none",
    **{f"sha2_{bits}": f"sha{bits}" for bits in (256, 384, 512)},
    **{
        f"aes{bits}{mode}{icv_bits}": f"aes{bits}{mode}{icv}"
        for bits in (128, 192, 256)
        for mode in ("gcm", "ccm")
        for icv_bits, icv in (("", 16), ("64", 8), ("96", 12), ("128", 16))
    },
}
_KNOWN = [*ENCRYPTIONS, *INTEGRITIES, *PRFS, *GROUPS]


def parse_offers(text: str, *, ike: bool) -> tuple[Offer, ...]:
    """Read comma-separated proposals. Raises ValueError with the reason."""
    return tuple(_parse_offer(part.strip().removesuffix("!"), ike) for part in text.split(","))


def _parse_offer(text: str, ike: bool) -> Offer:
    words = [word for word in text.lower().split("-") if ike or word != "noesn"]
    words = list(dict.fromkeys(_ALIASES.get(word, word) for word in words))
    for word in words:
        if word not in _KNOWN:
            from difflib import get_close_matches

            nearest = "".join(f"; the nearest is {n!r}" for n in get_close_matches(word, _KNOWN, 1))
            nearest = nearest or ", such as aes128gcm16, aes256, sha256, ecp256 or modp2048"
            raise ValueError(f"{word!r} is not a known algorithm{nearest}")
    integrities = tuple(INTEGRITIES[w] for w in words if w in INTEGRITIES)
    prfs = tuple(PRFS[w] for w in words if w in PRFS)
    if ike and not prfs:
        prfs = tuple(dict.fromkeys(PRFS["prf" + each.hash] for each in integrities))
    encryptions = tuple(ENCRYPTIONS[w] for w in words if w in ENCRYPTIONS)
    if all(each.icv_size for each in encryptions):
        integrities = ()  # As in strongSwan, they only named the PRF.
    offer = Offer(encryptions, integrities, prfs, tuple(GROUPS[w] for w in words if w in GROUPS))
    if fault := _fault(offer, ike):
        raise ValueError(f"{text!r} {fault}")
    return offer


def _fault(offer: Offer, ike: bool) -> str | None:
    aead = {bool(each.icv_size) for each in offer.encryptions}
    if not aead:
        return "names no cipher, such as aes128"
    if len(aead) == 2:
        return "mixes AEAD and other ciphers, which need a proposal each (RFC 7296 3.3)"
    if aead == {False} and not offer.integrities:
        return "names no integrity algorithm, such as sha256"
    if not ike:
        return "names a PRF, which ESP does not use" if offer.prfs else None
    if any(each.mode in ("null", "gmac") for each in offer.encryptions):
        return "does not encrypt, which IKE must"
    if not offer.prfs:
        return "names no PRF, such as prfsha256"
    if not offer.groups or NO_GROUP in offer.groups:
        return "names no Diffie-Hellman group, such as ecp256"
    return None


_GROUPS = "ecp256-modp2048-ecp384-x25519-modp3072"
DEFAULT_IKE = parse_offers(
    f"aes128gcm16-aes256gcm16-prfsha256-prfsha384-prfsha512-{_GROUPS},"
    f"aes128-aes256-sha256-sha384-sha512-sha1-{_GROUPS}",
    ike=True,
)
DEFAULT_ESP = parse_offers(
    f"aes128gcm16-aes256gcm16-none-{_GROUPS},aes128-aes256-sha256-sha384-sha512-sha1-none-{_GROUPS}",
    ike=False,
)
LEGACY_IKE = "aes128-aes256-sha1-sha256-modp1024"  # What hints suggest for old ePDGs.
