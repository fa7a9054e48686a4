"""From offers to SA payloads and back (RFC 7296 2.7, 3.3)."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from epdg_client.base.errors import MalformedError
from epdg_client.crypto.algorithms import (
    NO_GROUP,
    Encryption,
    Group,
    Integrity,
    Offer,
    Prf,
    Suite,
    code_of,
)
from epdg_client.ike.wire.constants import Protocol, TransformType
from epdg_client.ike.wire.payloads import Proposal, Sa, Transform

_NO_ESN = Transform(TransformType.ESN, 0)
_NO_INTEGRITY = Transform(TransformType.INTEG, 0)
_NO_DH = Transform(TransformType.DH, 0)

Algorithm = Encryption | Integrity | Prf | Group


class Choice(NamedTuple):
    suite: Suite
    peer_spi: bytes
    proposal: Proposal  # With the chosen transforms alone.

    def reply(self, spi: bytes) -> Sa:
        return Sa((self.proposal._replace(spi=spi),))


@functools.lru_cache(maxsize=64)
def _table(offer: Offer, protocol: int) -> dict[Transform, Algorithm | None]:
    """What we can agree on."""
    table: dict[Transform, Algorithm | None] = {
        Transform(*code_of(each)): each for each in offer.algorithms
    }
    return table | {_NO_ESN: None} if protocol == Protocol.ESP else table


@functools.lru_cache(maxsize=64)
def _sent(offer: Offer, protocol: int) -> tuple[Transform, ...]:
    return tuple(Transform(*code) for code in offer.codes(ike=protocol != Protocol.ESP))


def propose(offers: Sequence[Offer], protocol: int, spi: bytes = b"") -> Sa:
    numbered = enumerate(offers, 1)
    return Sa(tuple(Proposal(n, protocol, spi, _sent(o, protocol)) for n, o in numbered))


@functools.lru_cache(maxsize=16)
def with_groups(offers: tuple[Offer, ...], groups: tuple[Group, ...]) -> tuple[Offer, ...]:
    """Replace the groups. The child SA of IKE_AUTH has none (1.2)."""

    def changed(offer: Offer) -> Offer:
        old = set(map(code_of, offer.groups))
        listed = (*(code for code in offer.listed if code not in old), *map(code_of, groups))
        return offer._replace(groups=groups, listed=offer.listed and listed)

    return tuple(map(changed, offers))


def groups_of(offers: Sequence[Offer]) -> dict[int, Group]:
    """Return the real groups by number, best first."""
    return {group.id: group for offer in offers for group in offer.groups if group is not NO_GROUP}


def _match(offer: Offer, proposal: Proposal, ke_group: int) -> Choice | None:
    """Pick one transform of each type in the proposal, so that the offer is met too."""
    table = _table(offer, proposal.protocol).copy()
    if not offer.integrities:
        table[_NO_INTEGRITY] = None
    if not offer.groups:
        table[_NO_DH] = NO_GROUP
    chosen: dict[int, Transform] = {}
    for each in proposal.transforms:
        saves_a_round = each.type == TransformType.DH and each.id == ke_group
        if each in table and (each.type not in chosen or saves_a_round):
            chosen[each.type] = each
    if chosen.keys() != {each.type for each in proposal.transforms}:
        return None
    found = [table[each] for each in chosen.values()]
    encryption = next((each for each in found if isinstance(each, Encryption)), None)
    integrity = next((each for each in found if isinstance(each, Integrity)), None)
    prf = next((each for each in found if isinstance(each, Prf)), None)
    group = next((each for each in found if isinstance(each, Group) and each.id), None)
    ike = proposal.protocol == Protocol.IKE
    if not encryption or not (integrity or encryption.icv_size) or (ike and not prf):
        return None
    if group is None and (ike or _NO_DH not in table):
        return None
    suite = Suite(encryption, integrity, prf, group)
    return Choice(suite, proposal.spi, proposal._replace(transforms=tuple(chosen.values())))


@functools.lru_cache(maxsize=32)
def _first_match(offers: tuple[Offer, ...], proposal: Proposal, ke_group: int) -> Choice | None:
    """But for the SPI, a peer proposes the same to every phone."""
    return next(filter(None, (_match(offer, proposal, ke_group) for offer in offers)), None)


def _usable(proposal: Proposal, protocol: int, spi_size: int) -> bool:
    sized = proposal.protocol == protocol and len(proposal.spi) == spi_size
    return sized and (not spi_size or any(proposal.spi))


def choose(
    offers: Sequence[Offer], request: Sa, protocol: int, spi_size: int, ke_group: int = 0
) -> Choice | None:
    """As the responder, take the first proposal that we can meet."""
    for proposal in request.proposals:
        if not _usable(proposal, protocol, spi_size):
            continue
        if choice := _first_match(tuple(offers), proposal._replace(spi=b""), ke_group):
            return choice._replace(peer_spi=proposal.spi)
    return None


def accept(offers: Sequence[Offer], response: Sa, protocol: int, spi_size: int) -> Choice:
    """As the initiator, check that the responder chose from what we offered (3.3.6)."""
    proposal = response.proposals[0]
    types = {each.type for each in proposal.transforms}
    if len(response.proposals) > 1 or len(types) != len(proposal.transforms):
        raise MalformedError("the answer leaves a choice of algorithms open")
    # The transforms decide, not the number: some responders call every answer proposal 1.
    if choice := choose(offers, response, protocol, spi_size):
        return choice
    raise MalformedError("the answer has algorithms that were not offered, or lacks some")
