"""What an MCC tells: its country, and often the length of its MNCs (ITU-T E.212)."""

_SEVERAL_MCCS = (
    ("234", "235"),  # United Kingdom
    ("310", "311", "312", "313", "314", "315", "316"),  # United States
    ("404", "405", "406"),  # India
    ("424", "430", "431"),  # United Arab Emirates
    ("440", "441"),  # Japan
    ("460", "461"),  # China
)
_FIRST_MCC = {mcc: country[0] for country in _SEVERAL_MCCS for mcc in country}

# The Americas (zones 3 and 7) differ by country. Those that use both lengths are in neither list.
_THREE_DIGITS = (
    "302 310 311 312 313 314 315 316 330 334 338 342 344 346 348 352 354 356 358 360 365 366 376 "
    "708 722 732 750"
)
_TWO_DIGITS = "001 308 340 363 368 370 372 702 704 706 716 724 730 734 736 740 744 746 748 901"
_TWO_DIGIT_ZONES = "2456"  # Europe, Asia, Oceania and Africa,
_EXCEPTIONS = "405 406 502"  # but for India and Malaysia.


def same_country(mcc: str, other: str) -> bool:
    return _FIRST_MCC.get(mcc, mcc) == _FIRST_MCC.get(other, other)


def mnc_length(mcc: str) -> int | None:
    """Return the digits in an MNC of public networks, or None where the MCC does not settle it."""
    if mcc in _THREE_DIGITS.split():
        return 3
    if mcc in _TWO_DIGITS.split():
        return 2
    if len(mcc) == 3 and mcc[0] in _TWO_DIGIT_ZONES and mcc not in _EXCEPTIONS.split():
        return 2
    return None
