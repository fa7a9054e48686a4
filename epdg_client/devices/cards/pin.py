"""Presenting a PIN without ever blocking the card."""

import re

from epdg_client.base.errors import InputError
from epdg_client.devices.cards.uicc import RefusedError, Uicc

_USE_A_PHONE = "Enter the PIN in a phone, which resets the count, or switch the PIN off there."


def pin_blocked() -> InputError:
    return InputError(
        "pin-blocked", "The card's PIN is blocked.", "Unblock it with its PUK, in a phone."
    )


def unlock(uicc: Uicc, reference: int, pin: str | None) -> None:
    """Present the PIN once, and only if a wrong one would leave a try."""
    status = uicc.pin_status(reference)
    tries = status.tries_left
    if tries == 0:
        raise pin_blocked()
    if tries is None:
        raise InputError(
            "pin-tries-unknown",
            f"The card needs its PIN but does not say how many tries are left: it gave {status}. "
            "No PIN was sent.",
            "Switch the PIN off in a phone.",
        )
    if tries == 1:
        raise InputError(
            "pin-last-try",
            "The card needs its PIN and has one try left, so no PIN was sent.",
            _USE_A_PHONE,
        )
    if pin is None or not re.fullmatch("[0-9]{4,8}", pin):
        raise InputError(
            "pin-needed",
            f"The card needs its PIN, of 4 to 8 digits. It has {tries} tries left.",
            "Give it in EPDG_PIN or with --pin.",
        )
    reply = uicc.verify_pin(reference, pin)
    if (left := reply.tries_left) is not None:
        raise InputError(
            "pin-wrong",
            f"The card refused the PIN. It has {left} {'try' if left == 1 else 'tries'} left.",
            "Check the PIN before you run this again." if left > 1 else _USE_A_PHONE,
        )
    if not reply.ok:
        raise RefusedError("VERIFY PIN", reply)
