"""Proposals as strongSwan spells them, such as `aes128-sha256-modp2048`.

Transforms are sent in the order of their words. One that is given by number, such as `encr:28` or
`encr:23:128`, is announced but never agreed on.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from epdg_client.crypto.algorithms import (
    ENCRYPTIONS,
    GROUPS,
    INTEGRITIES,
    NO_ESN,
    NO_GROUP,
    PRFS,
    Code,
    Offer,
    code_of,
)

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
_CODES = {
    name: code_of(each)
    for table in (ENCRYPTIONS, INTEGRITIES, PRFS, GROUPS)
    for name, each in table.items()
}
NAMES = {code: name for name, code in _CODES.items()} | {NO_ESN: "noesn"}
_TYPES = {"encr": 1, "prf": 2, "integ": 3, "dh": 4, "esn": 5}
_NOTHING = (NO_ESN, (3, 0, None), (4, 0, None))  # These promise nothing.


def parse_offers(text: str, *, ike: bool) -> tuple[Offer, ...]:
    """Read comma-separated proposals. Raises ValueError with the reason."""
    return tuple(_parse_offer(part.strip().removesuffix("!"), ike) for part in text.split(","))


def _parse_offer(text: str, ike: bool) -> Offer:
    words = list(dict.fromkeys(_ALIASES.get(word, word) for word in text.lower().split("-")))
    codes = {word: _code(word, ike) for word in words}
    integrities = tuple(INTEGRITIES[w] for w in words if w in INTEGRITIES)
    if ike and integrities and not any(code[0] == _TYPES["prf"] for code in codes.values()):
        at = words.index(integrities[0].name)
        words[at:at] = dict.fromkeys("prf" + each.hash for each in integrities)
    encryptions = tuple(ENCRYPTIONS[w] for w in words if w in ENCRYPTIONS)
    if encryptions and all(each.icv_size for each in encryptions):
        integrities = ()  # As in strongSwan, they only named the PRF.
        words = [word for word in words if word not in INTEGRITIES]
    prfs = tuple(PRFS[w] for w in words if w in PRFS)
    offer = Offer(encryptions, integrities, prfs, tuple(GROUPS[w] for w in words if w in GROUPS))
    listed = tuple(codes.get(word) or _CODES[word] for word in words)
    numbered = {code[0] for word, code in codes.items() if ":" in word and code not in _NOTHING}
    if fault := _fault(offer, ike, numbered):
        raise ValueError(f"{text!r} {fault}")
    if len(listed) > 250:
        raise ValueError("a proposal has more than 250 transforms")
    if not ike and not any(code[0] == _TYPES["esn"] for code in listed):
        listed += (NO_ESN,)
    return offer if listed == offer.codes(ike=ike) else offer._replace(listed=listed)


def _code(word: str, ike: bool) -> Code:
    if word in _CODES or (word == "noesn" and not ike):
        return _CODES.get(word, NO_ESN)
    if match := re.fullmatch(
        "(encr|prf|integ|dh|esn|[0-9]{1,3}):([0-9]{1,5})(?::([0-9]{1,5}))?", word
    ):
        kind, number, bits = _TYPES.get(match[1]) or int(match[1]), int(match[2]), match[3]
        if kind < 2**8 and max(number, int(bits or 0)) < 2**16:
            return kind, number, int(bits) if bits else None
    from difflib import get_close_matches

    nearest = "".join(f"; the nearest is {n!r}" for n in get_close_matches(word, list(_CODES), 1))
    nearest = nearest or ", such as aes128gcm16, aes256, sha256, ecp256 or modp2048"
    raise ValueError(f"{word!r} is not a known algorithm{nearest}")


def numbered(code: Code) -> str:
    kind = next((name for name, number in _TYPES.items() if number == code[0]), code[0])
    return ":".join(str(each) for each in (kind, *code[1:]) if each is not None)


def spell(offer: Offer) -> str:
    """Return the text that gives this proposal."""
    if not offer.listed:
        return "-".join(each.name for each in offer.algorithms)
    named = {*map(code_of, offer.algorithms), *([] if offer.prfs else [NO_ESN])}
    return "-".join(NAMES[code] if code in named else numbered(code) for code in offer.listed)


def spell_codes(codes: Sequence[Code], *, ike: bool, name_groups: bool = True) -> str:
    """Spell another's proposal. What we lack, or cannot use in that place, goes by number."""
    ciphers = [each for each in ENCRYPTIONS.values() if code_of(each) in codes]
    ciphers = [each for each in ciphers if not ike or each.mode not in ("null", "gmac")]
    ciphers = [each for each in ciphers if not each.icv_size] or ciphers
    usable: list[Any] = [*ciphers, *(PRFS.values() if ike else ())]
    usable += INTEGRITIES.values() if not any(each.icv_size for each in ciphers) else ()
    usable += (each for each in GROUPS.values() if name_groups and (each.id or not ike))
    named = {*map(code_of, usable), *([] if ike else [NO_ESN])}
    if not ike and codes and [each for each in codes if each[0] == _TYPES["esn"]] == [NO_ESN]:
        codes = codes[:-1] if codes[-1] == NO_ESN else codes  # There it goes without saying.
    return "-".join(NAMES[code] if code in named else numbered(code) for code in codes)


def only_announced(offer: Offer) -> Iterator[str]:
    usable = {*map(code_of, offer.algorithms), *_NOTHING} if offer.listed else ()
    return (numbered(code) for code in offer.listed if code not in usable)


def _fault(offer: Offer, ike: bool, numbered: set[int]) -> str | None:
    """`numbered` has the types of the transforms that are given by number."""
    aead = {bool(each.icv_size) for each in offer.encryptions}
    if not aead and _TYPES["encr"] not in numbered:
        return "names no cipher, such as aes128"
    if len(aead) == 2:
        return "mixes AEAD and other ciphers, which need a proposal each (RFC 7296 3.3)"
    if aead == {False} and not offer.integrities and _TYPES["integ"] not in numbered:
        return "names no integrity algorithm, such as sha256"
    if not ike:
        return "names a PRF, which ESP does not use" if offer.prfs else None
    if any(each.mode in ("null", "gmac") for each in offer.encryptions):
        return "does not encrypt, which IKE must"
    if not offer.prfs and _TYPES["prf"] not in numbered:
        return "names no PRF, such as prfsha256"
    if NO_GROUP in offer.groups or not (offer.groups or _TYPES["dh"] in numbered):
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
