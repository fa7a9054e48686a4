"""One try at one address of one ePDG."""

from __future__ import annotations

from collections.abc import Sequence

from epdg_client.base.errors import EpdgError
from epdg_client.ike.exchanges.outcomes import Failure, Outcome
from epdg_client.ike.wire.constants import NotifyType, name_of
from epdg_client.selection.search import Candidate


class Attempt:
    """`hosts` are the names that its certificate may hold. A redirect keeps those of `origin`."""

    __slots__ = (
        *("address", "answered", "candidate", "failure", "hosts"),
        *("origin", "outcome", "redirects", "second_try", "started"),
    )

    def __init__(
        self,
        candidate: Candidate,
        address: str | None,
        hosts: Sequence[str] = (),
        origin: Attempt | None = None,
    ) -> None:
        self.candidate = candidate
        self.address = address
        self.hosts = hosts or (candidate.name or str(address),)
        self.origin: str | None = origin.address if origin else None
        self.redirects: int = origin.redirects + 1 if origin else 0
        self.second_try = False  # At this address, after a failure that may not recur.
        self.outcome: Outcome = "unused"
        self.failure: Failure | None = None
        self.started = self.answered = 0.0  # When IKE_SA_INIT left, and when its response came.

    @property
    def resolved(self) -> tuple[str, ...]:
        """What DNS gave for its name. Nothing, if it was given by address."""
        return self.candidate.addresses if self.candidate.name else ()

    def retry(self) -> Attempt:
        again = Attempt(self.candidate, self.address, self.hosts)
        again.origin, again.redirects, again.second_try = self.origin, self.redirects, True
        return again

    def fail(self, failure: Failure) -> None:
        error, candidate = failure.error, self.candidate
        if error.code == "epdg-silent" and candidate.note:  # DNS has already shown the cause.
            hint = f"{candidate.name} {candidate.note}."
            failure = failure._replace(error=EpdgError(error.code, error.message, hint))
        elif error.code == "wrong-name" and self.origin:
            hint = (
                f"The phone was redirected here from {self.origin}, and a redirect cannot change "
                "which names it trusts (RFC 5685 3). Put the first ePDG's name in this gateway's "
                f"certificate, or trust it directly with --epdg {candidate.name or self.address}."
            )
            failure = failure._replace(error=EpdgError(error.code, error.message, hint))
        self.failure, self.outcome = failure, failure.outcome

    def as_dict(self) -> dict[str, object]:
        failure, candidate = self.failure, self.candidate
        notify = failure.notify if failure else None
        return {
            "name": candidate.name,
            "address": self.address,
            "plmn": candidate.plmn and str(candidate.plmn),
            "outcome": self.outcome,
            "notify": notify and name_of(NotifyType, notify.type),
            "authenticated": failure.authenticated if failure and notify else None,
            "reason": candidate.reason,
            "error": failure and failure.error.as_dict(),
        }
