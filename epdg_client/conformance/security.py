"""Checks of the ePDG's certificate and algorithms (TS 33.402 8.2.4)."""

from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric import ec, rsa

from epdg_client.base.errors import EpdgError
from epdg_client.conformance.bench import Bench, Trial
from epdg_client.conformance.verdicts import Blocked, Broken, Inapplicable
from epdg_client.crypto.certificates import MAX_CERTIFICATES, WEAK_DIGESTS, load_certificate
from epdg_client.crypto.offers import parse_offers
from epdg_client.crypto.x509 import Certificate
from epdg_client.ike.wire.constants import X509_SIGNATURE, Exchange, NotifyType
from epdg_client.ike.wire.payloads import Cert, Ke

MANDATORY_IKE = "aes128gcm16-prfsha256-ecp256"
MANDATORY_ESP = ("aes128gcm16", "aes256gcm16", "aes128-sha256", "aes256-sha256", "aes128-sha1")
INTEGRITY_ONLY_ESP = ("null-sha256", "aes128gmac")
# Every usual algorithm goes with the forbidden one, so that nothing else is a reason to refuse.
_SMALL_GROUPS = "modp1024-modp1536-modp768"
_FORBIDDEN_IKE = (
    f"aes128-aes256-aes192-3des-sha256-sha384-sha512-sha1-md5-{_SMALL_GROUPS},"
    f"aes128gcm16-aes256gcm16-prfsha256-prfsha384-prfsha512-prfsha1-{_SMALL_GROUPS}"
)
_FORBIDDEN_ESP = "aes128-aes256-aes192-3des-null-md5-md5_128"
_WAIVED = "With --insecure, the ePDG's identity is not verified."
_DISTRUST = (
    *("no-certificate", "bad-signature", "untrusted-ca"),
    *("certificate-expired", "certificate-invalid", "wrong-name"),
)


async def certificate(bench: Bench) -> str:
    if bench.settings.trust.insecure:
        raise Inapplicable(_WAIVED)
    trial = await _ask_for_certificate(bench)
    if trial.failure and trial.failure.error.code in _DISTRUST:
        raise Broken(str(trial.failure.error))
    if not (trial.tunnel or (trial.failure and trial.failure.authenticated)):
        if bench.baseline.tunnel and trial.opened and not _certificates(trial):
            raise Broken(f"The ePDG gives a tunnel only if EAP-only is offered. {trial.why}")
        raise Blocked(f"The attach ended before the ePDG had proved itself. {trial.why}")
    if not _certificates(trial):
        raise Broken("The ePDG sent no certificate. It signed with the key of one in --ca.")
    leaf = _certificates(trial)[0]
    name = bench.driver.settings.trust.server_name or ", ".join(leaf.names[:8])
    return (
        f"The signature and the chain hold. The certificate is for {name}, "
        f"from {leaf.issuer}, until {leaf.not_after:%Y-%m-%d}."
    )


async def certificate_algorithms(bench: Bench) -> str:
    chain = _certificates(await _ask_for_certificate(bench))
    if not chain:
        raise Blocked("The ePDG sent no certificate that can be read.")
    found = []
    for each in chain:
        (key, strong), digest = _key_of(each), _hash_of(each)
        # A root is trusted as it is, whatever it signed itself with.
        is_root = each is not chain[0] and each.issuer.folded == each.subject.folded
        if (digest in WEAK_DIGESTS and not is_root) or not strong:
            subject = each.subject if each.subject.attributes else "the ePDG"
            raise Broken(f"The certificate of {subject} has {key}, and is signed with {digest}.")
        found.append(f"{key}, signed with {digest}")
    return f"The ePDG sent a certificate with {'; and one with '.join(found)}."


async def signature_hash(bench: Bench) -> str:
    if bench.settings.trust.insecure:
        raise Inapplicable(_WAIVED)
    payloads = bench.announcing(NotifyType.SIGNATURE_HASH_ALGORITHMS)
    async with bench.tunnel(eap_only="no", sa_init_payloads=payloads) as tunnel:
        if str(tunnel.signature).endswith("sha1"):
            raise Broken(f"AUTH is signed with {tunnel.signature}, though SHA-2 was offered.")
        return f"AUTH is signed with {tunnel.signature}."


async def ike_mandatory(bench: Bench) -> str:
    bench.need_answer()
    trial = await bench.attach(ike=parse_offers(MANDATORY_IKE, ike=True))
    if trial.responses(Exchange.IKE_AUTH):
        return f"The ePDG took {MANDATORY_IKE}, and answered IKE_AUTH under it."
    if not trial.answered:
        await _rule_out_outage(bench)
        raise Broken(f"The ePDG is silent when offered only {MANDATORY_IKE}, but not otherwise.")
    if trial.opened and not bench.baseline.responses(Exchange.IKE_AUTH):
        raise Blocked(f"The attach fails as early with other algorithms. {trial.why}")
    raise Broken(f"Only {MANDATORY_IKE} was offered. {trial.why}")


async def ike_forbidden(bench: Bench) -> str:
    bench.need_answer()
    trial = await bench.attach(ike=parse_offers(_FORBIDDEN_IKE, ike=True))
    offer = "groups 1, 2 and 5"
    for response in trial.responses(Exchange.IKE_SA_INIT):
        if (ke := response.find(Ke)) and ke.group in (1, 2, 5):
            raise Broken(f"The ePDG accepted Diffie-Hellman group {ke.group}.")
    if not trial.answered:
        await _rule_out_outage(bench)
        return f"The ePDG is silent when offered {offer}, but not otherwise: taken as a refusal."
    if trial.notify not in ("NO_PROPOSAL_CHOSEN", "INVALID_KE_PAYLOAD"):
        raise Blocked(f"The attach failed for another reason. {trial.why}")
    return f"The ePDG answered an offer of {offer} with {trial.notify}."


async def esp_mandatory(bench: Bench, suites: Sequence[str]) -> str:
    bench.need_tunnel()
    refused, doubts = [], []
    for suite in suites:
        bench.note(f"offering only {suite}")
        trial = await bench.attach(esp=parse_offers(suite, ike=False))
        if trial.notify == "NO_PROPOSAL_CHOSEN":
            refused.append(suite)
        elif trial.tunnel is None:
            doubts.append(f"With {suite} the attach failed, but not for the proposal. {trial.why}")
    if refused:
        raise Broken(f"The ePDG answered NO_PROPOSAL_CHOSEN to {', '.join(refused)}.")
    if doubts:
        raise Blocked(doubts[0])
    return f"Each of {', '.join(suites)} gave a tunnel."


async def esp_forbidden(bench: Bench) -> str:
    bench.need_tunnel()
    trial = await bench.attach(esp=parse_offers(_FORBIDDEN_ESP, ike=False))
    if trial.tunnel:
        raise Broken(f"The ePDG accepted {trial.tunnel.esp}.")
    if trial.notify != "NO_PROPOSAL_CHOSEN":
        raise Blocked(f"The attach failed, but the proposal was not refused. {trial.why}")
    return "The ePDG answered an offer of HMAC-MD5 with NO_PROPOSAL_CHOSEN."


async def _rule_out_outage(bench: Bench) -> None:
    bench.note("no response; for comparison, the usual proposals")
    if not (await bench.attach()).answered:
        raise Blocked("The ePDG has stopped answering, also to the usual proposals.")


async def _ask_for_certificate(bench: Bench) -> Trial:
    bench.need_answer()
    return await bench.attach(eap_only="no")


def _certificates(trial: Trial) -> list[Certificate]:
    """Those that can be read, the ePDG's own first."""
    sent = [cert for each in trial.responses(Exchange.IKE_AUTH)[:1] for cert in each.all(Cert)]
    found = []
    for cert in [each for each in sent if each.encoding == X509_SIGNATURE][:MAX_CERTIFICATES]:
        try:
            found.append(load_certificate(cert.data))
        except EpdgError:
            if not found:
                break
    return found


def _key_of(cert: Certificate) -> tuple[str, bool]:
    """Describe the key, and tell whether it is long enough."""
    key = cert.key
    if isinstance(key, rsa.RSAPublicKey):
        return f"an RSA key of {key.key_size} bits", key.key_size >= 2048
    if isinstance(key, ec.EllipticCurvePublicKey):
        return f"a {key.curve.name} key", key.key_size >= 256
    raise Inapplicable("A certificate has a key that is neither RSA nor ECDSA.")


def _hash_of(cert: Certificate) -> str:
    if cert.digest is None:
        raise Inapplicable("A certificate is signed with neither RSA nor ECDSA over a known hash.")
    return cert.digest
