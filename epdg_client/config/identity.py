"""Who the phone is."""

from typing import Annotated, NamedTuple

from epdg_client.base.identities import TEST_IMEI, Imei, Plmn
from epdg_client.config import values as v
from epdg_client.config.options import Option, flag, integer

SECRETS = ("k", "opc", "op", "pin")  # Never written to a recording, a log or a result.


# fmt: off
class IdentityOptions(NamedTuple):
    imsi: Annotated[str | None, Option("DIGITS", v.parse_imsi,
        "IMSI of a software USIM. With no USIM, the attach is IMEI-only.")] = None
    k: Annotated[bytes | None, Option("HEX", v.parse_key, "Its key K.")] = None
    opc: Annotated[bytes | None, Option("HEX", v.parse_key, "Its OPc.")] = None
    op: Annotated[bytes | None, Option("HEX", v.parse_key,
        "The operator's OP, in place of --opc.")] = None
    sqn: Annotated[int, Option("N", v.parse_sqn,
        "The highest sequence number that it has seen, as 32 or 0x20.")] = 0
    res_length: Annotated[int, integer("N", 4, 16,
        "The octets in its RES, 4 to 16, as the HSS expects.")] = 8
    sim: Annotated[str | None, Option("pcsc[:READER]|at:DEVICE", v.parse_sim,
        "A real card, in a reader or a modem.")] = None
    pin: Annotated[str | None, Option("DIGITS", v.parse_pin,
        "The card's PIN. It is tried once.")] = None
    isim: Annotated[bool, flag("Register in the IMS with the card's ISIM, if it has one.")] = True
    imei: Annotated[Imei, Option("DIGITS", v.parse_imei,
        "IMEI (14 or 15 digits) or IMEISV (16). Required with no USIM; with one, the default is "
        f"the test IMEI {TEST_IMEI.digits}.")] = TEST_IMEI
    plmn: Annotated[Plmn | None, Option("MCC-MNC", v.parse_plmn,
        "Home PLMN; with no USIM, the PLMN to use.")] = None
    ims_domain: Annotated[str | None, Option("NAME", v.parse_name,
        "Home domain of the IMS. Default: the ISIM's, that of --impi, or from the IMSI.")] = None
    impi: Annotated[str | None, Option("USER@REALM", v.parse_impi,
        "Private identity in the IMS. Default: the ISIM's, or the IMSI at the domain.")] = None
    impu: Annotated[str | None, Option("URI", v.parse_impu,
        "Public identity to register. Default: the ISIM's, or a temporary one.")] = None
