"""A peer, a USIM and the lab's AAA server, wired together."""

from epdg_client.base.context import Ask, Context
from epdg_client.eap.describe import describe_eap
from epdg_client.eap.memory import AkaMemory
from epdg_client.eap.packet import METHODS, REQUEST, SUCCESS, eap_code
from epdg_client.eap.peer import EapPeer
from epdg_client.lab.core.aaa import Aaa, Subscriber
from epdg_client.lab.core.aka_server import AkaBehaviour, AkaServer
from epdg_client.sim.software import SoftwareUsim

IMSI = "001010000000001"
K = bytes.fromhex("fec86ba6eb707ed08905757b1bb44b8f")  # TS 35.208 test set 3.
OPC = bytes.fromhex("1006020f0a478bf6b699f15c062e42b3")
REALM = "nai.epc.mnc001.mcc001.3gppnetwork.org"
NAI = f"0{IMSI}@{REALM}"


class Bench:
    def __init__(self, usim=None, methods="aka,aka-prime"):
        self.methods = [METHODS[name] for name in methods.split(",")]
        self.ctx = Context(b"eap", 0)
        self.usim = usim or SoftwareUsim(IMSI, K, OPC)
        self.subscriber = Subscriber(IMSI, K, OPC)
        self.memory = AkaMemory()
        self.restart_aaa()

    def restart_aaa(self):
        self.aaa = Aaa(self.ctx, {IMSI: self.subscriber}.get)

    def new_peer(self, identity=NAI, emergency=False):
        self.peer = EapPeer(
            self.ctx,
            permanent_identity=identity,
            realm=REALM,
            memory=self.memory,
            emergency=emergency,
            methods=self.methods,
        )
        return self.peer

    def answer(self, request):
        """Return the peer's one response."""
        replies = []
        self.peer.receive(request, replies.append)
        for ask in self.ctx.drain():
            if isinstance(ask, Ask):
                self.ctx.answer(
                    ask.id, self.usim.authenticate(ask.question.rand, ask.question.autn)
                )
        (response,) = replies
        return response

    def start(self, identity=NAI, emergency=False, **knobs):
        self.server = AkaServer(
            self.aaa, self.new_peer(identity, emergency).identity, AkaBehaviour(**knobs)
        )
        return self.server.first()

    def run(self, **options):
        """Run a whole exchange. Return whether both ends hold the same MSK."""
        self.packets = [self.start(**options)]
        while eap_code(self.packets[-1]) == REQUEST:
            self.packets.append(self.answer(self.packets[-1]))
            self.packets.append(self.server.step(self.packets[-1]))
        if eap_code(self.packets[-1]) != SUCCESS:
            self.peer.fail()
            return False
        msk = self.peer.succeed()
        return msk is not None and msk == self.server.msk

    @property
    def requests(self):
        return [describe_eap(packet).removeprefix("EAP ") for packet in self.packets[::2]]

    @property
    def responses(self):
        return [describe_eap(packet).removeprefix("EAP ") for packet in self.packets[1::2]]
