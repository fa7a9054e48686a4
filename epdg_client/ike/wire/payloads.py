"""The bodies of IKEv2 payloads (RFC 7296 3.3 to 3.16). message.py chains them."""

import functools
import struct
from typing import NamedTuple, Self

from epdg_client.base.errors import MalformedError
from epdg_client.base.wire import Reader

_PROPOSAL = struct.Struct("!BxHBBBB")
_TRANSFORM = struct.Struct("!BxHBxH")
_PAIR = struct.Struct("!HH")
_SPI_HEAD = struct.Struct("!BBH")
_SELECTOR = struct.Struct("!BBHHH")
_KEY_LENGTH = 0x800E  # Attribute 14 in the short form.
_SELECTOR_ADDRESS_SIZES = {7: 4, 8: 16}


class Transform(NamedTuple):
    type: int
    id: int
    key_bits: int | None = None
    unknown_attributes: bytes = b""  # These make the transform unacceptable (3.3.6).

    def encode(self, last: bool) -> bytes:
        attributes = self.unknown_attributes
        if self.key_bits is not None:
            attributes = _PAIR.pack(_KEY_LENGTH, self.key_bits) + attributes
        more = 0 if last else 3
        return _TRANSFORM.pack(more, 8 + len(attributes), self.type, self.id) + attributes

    @classmethod
    def read(cls, reader: Reader, last: bool) -> Self:
        more, length, kind, number = reader.unpack(_TRANSFORM)
        if more != (0 if last else 3):
            raise MalformedError("the transforms do not match their count")
        key_bits, unknown = None, b""
        attributes = Reader(reader.take(length - 8), "a transform attribute")
        while attributes.remaining:
            attribute, value = attributes.unpack(_PAIR)
            if attribute == _KEY_LENGTH and key_bits is None:
                key_bits = value
            else:
                unknown += _PAIR.pack(attribute, value)
                unknown += b"" if attribute & 0x8000 else attributes.take(value)
        return cls(kind, number, key_bits, unknown)


@functools.lru_cache(maxsize=32)
def _encode_transforms(transforms: tuple[Transform, ...]) -> bytes:
    return b"".join(t.encode(n == len(transforms)) for n, t in enumerate(transforms, 1))


@functools.lru_cache(maxsize=32)
def _decode_transforms(data: bytes, count: int) -> tuple[Transform, ...]:
    reader = Reader(data, "a proposal")
    transforms = tuple(Transform.read(reader, n == count - 1) for n in range(count))
    reader.finish()
    return transforms


class Proposal(NamedTuple):
    number: int
    protocol: int
    spi: bytes
    transforms: tuple[Transform, ...]

    def encode(self, last: bool) -> bytes:
        count = len(self.transforms)
        body = self.spi + _encode_transforms(self.transforms)
        head = (0 if last else 2, 8 + len(body), self.number, self.protocol, len(self.spi), count)
        return _PROPOSAL.pack(*head) + body

    @classmethod
    def read(cls, reader: Reader) -> Self:
        more, length, number, protocol, spi_size, count = reader.unpack(_PROPOSAL)
        body = Reader(reader.take(length - 8), "a proposal")
        if more != (2 if reader.remaining else 0):
            raise MalformedError("the last proposal is not marked as such")
        spi = body.take(spi_size)
        return cls(number, protocol, spi, _decode_transforms(body.rest(), count))


class Sa(NamedTuple):
    proposals: tuple[Proposal, ...]

    def encode(self) -> bytes:
        count = len(self.proposals)
        return b"".join(p.encode(n == count) for n, p in enumerate(self.proposals, 1))

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body, "the SA payload")
        proposals = [Proposal.read(reader)]
        while reader.remaining:
            proposals.append(Proposal.read(reader))
        return cls(tuple(proposals))


class Ke(NamedTuple):
    group: int
    public: bytes

    def encode(self) -> bytes:
        return _PAIR.pack(self.group, 0) + self.public

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body, "the KE payload")
        return cls(reader.unpack(_PAIR)[0], reader.rest())


class Id(NamedTuple):
    """Holds the body as it was sent, reserved octets and all, since AUTH covers it."""

    body: bytes

    @classmethod
    def of(cls, id_type: int, data: bytes) -> Self:
        return cls(bytes((id_type, 0, 0, 0)) + data)

    @property
    def type(self) -> int:
        return self.body[0]

    @property
    def data(self) -> bytes:
        return self.body[4:]

    def encode(self) -> bytes:
        return self.body

    @classmethod
    def decode(cls, body: bytes) -> Self:
        Reader(body, "an ID payload").take(4)
        return cls(body)


class IdI(Id):
    __slots__ = ()


class IdR(Id):
    __slots__ = ()


class _Encoded(NamedTuple):
    encoding: int
    data: bytes

    def encode(self) -> bytes:
        return bytes((self.encoding,)) + self.data

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body, "a certificate payload")
        return cls(reader.number(1), reader.rest())


class Cert(_Encoded):
    __slots__ = ()


class CertReq(_Encoded):
    __slots__ = ()


class Auth(NamedTuple):
    method: int
    data: bytes

    def encode(self) -> bytes:
        return bytes((self.method, 0, 0, 0)) + self.data

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body, "the AUTH payload")
        return cls(reader.take(4)[0], reader.rest())


class _Opaque(NamedTuple):
    data: bytes

    def encode(self) -> bytes:
        return self.data

    @classmethod
    def decode(cls, body: bytes) -> Self:
        return cls(body)


class Nonce(_Opaque):
    __slots__ = ()


class VendorId(_Opaque):
    __slots__ = ()


class Eap(_Opaque):
    __slots__ = ()


class Notify(NamedTuple):
    type: int
    data: bytes = b""
    protocol: int = 0
    spi: bytes = b""

    def encode(self) -> bytes:
        return _SPI_HEAD.pack(self.protocol, len(self.spi), self.type) + self.spi + self.data

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body, "a Notify payload")
        protocol, spi_size, kind = reader.unpack(_SPI_HEAD)
        spi = reader.take(spi_size)
        return cls(kind, reader.rest(), protocol, spi)


class Delete(NamedTuple):
    protocol: int
    spis: tuple[int, ...] = ()

    def encode(self) -> bytes:
        head = _SPI_HEAD.pack(self.protocol, 4 if self.spis else 0, len(self.spis))
        return head + b"".join(spi.to_bytes(4) for spi in self.spis)

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body, "a Delete payload")
        protocol, spi_size, count = reader.unpack(_SPI_HEAD)
        if count and spi_size != 4:
            raise MalformedError(f"a Delete payload lists SPIs of {spi_size} octets")
        spis = tuple(reader.number(4) for _ in range(count))
        reader.finish()
        return cls(protocol, spis)


class Selector(NamedTuple):
    """An address range, as packed addresses."""

    first: bytes
    last: bytes
    protocol: int = 0
    first_port: int = 0
    last_port: int = 65535

    def encode(self) -> bytes:
        size = len(self.first)
        head = (7 if size == 4 else 8, self.protocol, 8 + 2 * size, self.first_port, self.last_port)
        return _SELECTOR.pack(*head) + self.first + self.last


ANY_IP4 = Selector(bytes(4), b"\xff" * 4)
ANY_IP6 = Selector(bytes(16), b"\xff" * 16)


class _Ts(NamedTuple):
    selectors: tuple[Selector, ...]

    def encode(self) -> bytes:
        return bytes((len(self.selectors), 0, 0, 0)) + b"".join(s.encode() for s in self.selectors)

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body, "a TS payload")
        selectors = []
        for _ in range(reader.take(4)[0]):
            kind, protocol, length, first_port, last_port = reader.unpack(_SELECTOR)
            addresses = reader.take(length - 8)
            if size := _SELECTOR_ADDRESS_SIZES.get(kind):  # Other types are ignored (2.9).
                if len(addresses) != 2 * size:
                    raise MalformedError("a traffic selector has a wrong length")
                first, last = addresses[:size], addresses[size:]
                selectors.append(Selector(first, last, protocol, first_port, last_port))
        reader.finish()
        return cls(tuple(selectors))


class TsI(_Ts):
    __slots__ = ()


class TsR(_Ts):
    __slots__ = ()


class Config(NamedTuple):
    """`attributes` holds pairs of type and value. An empty value asks for one."""

    type: int
    attributes: tuple[tuple[int, bytes], ...]

    def values(self, *types: int) -> list[bytes]:
        return [value for kind, value in self.attributes if kind in types]

    def encode(self) -> bytes:
        attributes = (_PAIR.pack(kind, len(value)) + value for kind, value in self.attributes)
        return bytes((self.type, 0, 0, 0)) + b"".join(attributes)

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body, "the Configuration payload")
        config_type = reader.take(4)[0]
        attributes = []
        while reader.remaining:
            kind, length = reader.unpack(_PAIR)
            attributes.append((kind & 0x7FFF, reader.take(length)))
        return cls(config_type, tuple(attributes))


class Unknown(NamedTuple):
    """A payload that we do not know."""

    type: int
    body: bytes
    critical: bool = False

    def encode(self) -> bytes:
        return self.body


Known = Sa | Ke | Id | Cert | CertReq | Auth | _Opaque | Notify | Delete | _Ts | Config
Payload = Known | Unknown

PAYLOAD_CLASSES: dict[int, type[Known]] = {
    33: Sa,
    34: Ke,
    35: IdI,
    36: IdR,
    37: Cert,
    38: CertReq,
    39: Auth,
    40: Nonce,
    41: Notify,
    42: Delete,
    43: VendorId,
    44: TsI,
    45: TsR,
    47: Config,
    48: Eap,
}
