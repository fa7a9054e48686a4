"""The numbers of IKEv2 (RFC 7296 section 3, IANA) and of TS 24.302 8.1 and 8.2."""

from enum import IntEnum

from epdg_client.base.ike_numbers import Attribute as Attribute
from epdg_client.base.ike_numbers import NotifyType as NotifyType

NO_SPI = bytes(8)
NON_ESP_MARKER = bytes(4)  # RFC 3948 2.2
KEEPALIVE = b"\xff"  # RFC 3948 2.3
FIRST_STATUS = 16384  # Lower notify types are errors.
X509_SIGNATURE = 4  # Certificate encoding.


class Exchange(IntEnum):
    IKE_SA_INIT = 34
    IKE_AUTH = 35
    CREATE_CHILD_SA = 36
    INFORMATIONAL = 37


class Protocol(IntEnum):
    IKE = 1
    AH = 2
    ESP = 3


class TransformType(IntEnum):
    ENCR = 1
    PRF = 2
    INTEG = 3
    DH = 4
    ESN = 5


class IdType(IntEnum):
    ID_IPV4_ADDR = 1
    ID_FQDN = 2
    ID_RFC822_ADDR = 3
    ID_IPV6_ADDR = 5
    ID_DER_ASN1_DN = 9
    ID_KEY_ID = 11


class AuthMethod(IntEnum):
    RSA = 1
    SHARED_KEY = 2
    ECDSA_256 = 9
    ECDSA_384 = 10
    ECDSA_521 = 11
    DIGITAL_SIGNATURE = 14


class ConfigType(IntEnum):
    CFG_REQUEST = 1
    CFG_REPLY = 2
    CFG_SET = 3
    CFG_ACK = 4


def name_of(names: type[IntEnum], number: int) -> str:
    """Return the spec's name for a number, or the number itself."""
    try:
        return names(number).name
    except ValueError:
        return str(number)
