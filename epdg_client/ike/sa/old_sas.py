"""The IKE SAs that a rekey has replaced or made redundant, until they are deleted."""

from collections.abc import Callable

from epdg_client.ike.sa.ike_sa import IkeSa

MAX_OLD_SAS = 8


class OldSas:
    def __init__(self) -> None:
        self._sas: list[IkeSa] = []

    @property
    def standing(self) -> list[IkeSa]:
        return [sa for sa in self._sas if not sa.closed]

    def add(self, sa: IkeSa) -> None:
        self._sas = [*self.standing, sa]
        if len(self._sas) > MAX_OLD_SAS:
            self._sas.pop(0).close()

    def remove(self, sa: IkeSa) -> None:
        self._sas = [each for each in self._sas if each is not sa]

    def delete(self, on_gone: Callable[[], object] = lambda: None) -> None:
        """Delete them all now, whichever end should have. `on_gone` follows the last."""

        def check() -> None:
            if not self.standing:
                on_gone()

        for sa in self.standing:
            sa.on_closed = check
            sa.delete()
        check()
