"""Drives a Search with DNS answers from a table. Names are spelt out here, apart from the code."""

from epdg_client.base.context import Ask, Context
from epdg_client.base.events import Note
from epdg_client.config.load import load_settings
from epdg_client.selection.dns import DnsAnswer
from epdg_client.selection.search import Search
from epdg_client.sim.usim import CardInfo

NXDOMAIN = DnsAnswer("none", (), "NXDOMAIN")
SERVFAIL = DnsAnswer("no-answer", (), "SERVFAIL")


def operator(plmn, prefix="sos."):
    mcc, mnc = plmn.split("-")
    return f"{prefix}epdg.epc.mnc{mnc.zfill(3)}.mcc{mcc}.pub.3gppnetwork.org"


def country(mcc, prefix="sos."):
    return f"{prefix}epdg.epc.mcc{mcc}.visited-country.pub.3gppnetwork.org"


def records(*values):
    return DnsAnswer("records", values)


def card(**files):
    return CardInfo("001010000000001", 2, **files)


USIM = card()


class Phone:
    """Unless `zone` says otherwise, each name has an IPv4 address and no NAPTR record."""

    def __init__(self, zone=None, *, card=USIM, emergency=True, plmn="001-01", **options):
        settings = load_settings({"plmn": plmn, **options}, need_identity=False).settings
        self.ctx = Context(b"seed", 0.0)
        self.search = Search(
            self.ctx, settings.selection, card, settings.identity.plmn, emergency=emergency
        )
        self.zone = zone or {}
        self.given = []
        self.asked = []
        self.warnings = []

    def questions(self):
        outputs = self.ctx.drain()
        self.warnings += [each.text for each in outputs if isinstance(each, Note) and each.warning]
        asks = [each for each in outputs if isinstance(each, Ask)]
        self.asked += [(ask.question.name, ask.question.type) for ask in asks]
        return asks

    def start(self):
        task = self.ctx.start(self.search.next())
        task.then(self.given.append)
        return task

    def next(self):
        self.start()
        while asks := self.questions():
            for number, question in asks:
                answer = records("198.51.100.1") if question.type == "A" else NXDOMAIN
                if question.type != "AAAA":
                    answer = self.zone.get(question.name, answer)
                self.ctx.answer(number, answer)
        return self.given.pop()

    def candidates(self):
        return list(iter(self.next, None))

    def hosts(self):
        return [each.name or each.addresses[0] for each in self.candidates()]

    @property
    def stop(self):
        return self.search.stop_reason.code
