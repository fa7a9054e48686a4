"""Diffie-Hellman and key derivation against published values."""

import pytest

from epdg_client.base.errors import MalformedError
from epdg_client.crypto.algorithms import ENCRYPTIONS, GROUPS, INTEGRITIES, PRFS, Suite
from epdg_client.crypto.dh import modp_prime, new_key_exchange
from epdg_client.ike.sa.keys import IkeKeys, msk_auth, prf
from epdg_client.ike.wire.payloads import IdI
from tests.sim.vectors import VECTORS

h = bytes.fromhex

# RFC 5903 8 and RFC 7748 6.1: our private value, our public value, the peer's, and the secret.
CURVES = {
    "ecp256": (
        "C88F01F5 10D9AC3F 70A292DA A2316DE5 44E9AAB8 AFE84049 C62A9C57 862D1433",
        """DAD0B653 94221CF9 B051E1FE CA5787D0 98DFE637 FC90B9EF 945D0C37 72581180
           5271A046 1CDB8252 D61F1C45 6FA3E59A B1F45B33 ACCF5F58 389E0577 B8990BB3""",
        """D12DFB52 89C8D4F8 1208B702 70398C34 2296970A 0BCCB74C 736FC755 4494BF63
           56FBF3CA 366CC23E 8157854C 13C58D6A AC23F046 ADA30F83 53E74F33 039872AB""",
        "D6840F6B 42F6EDAF D13116E0 E1256520 2FEF8E9E CE7DCE03 812464D0 4B9442DE",
    ),
    "ecp384": (
        """099F3C70 34D4A2C6 99884D73 A375A67F 7624EF7C 6B3C0F16 0647B674 14DCE655
           E35B5380 41E649EE 3FAEF896 783AB194""",
        """667842D7 D180AC2C DE6F74F3 7551F557 55C7645C 20EF73E3 1634FE72 B4C55EE6
           DE3AC808 ACB4BDB4 C88732AE E95F41AA 9482ED1F C0EEB9CA FC498462 5CCFC23F
           65032149 E0E144AD A0241815 35A0F38E EB9FCFF3 C2C947DA E69B4C63 4573A81C""",
        """E558DBEF 53EECDE3 D3FCCFC1 AEA08A89 A987475D 12FD950D 83CFA417 32BC509D
           0D1AC43A 0336DEF9 6FDA41D0 774A3571 DCFBEC7A ACF31964 72169E83 8430367F
           66EEBE3C 6E70C416 DD5F0C68 759DD1FF F83FA401 42209DFF 5EAAD96D B9E6386C""",
        """11187331 C279962D 93D60424 3FD592CB 9D0A926F 422E4718 7521287E 7156C5C4
           D6031355 69B9E9D0 9CF5D4A2 70F59746""",
    ),
    "ecp521": (
        """0037ADE9 319A89F4 DABDB3EF 411AACCC A5123C61 ACAB57B5 393DCE47 608172A0
           95AA85A3 0FE1C295 2C6771D9 37BA9777 F5957B26 39BAB072 462F68C2 7A57382D 4A52""",
        """0015417E 84DBF28C 0AD3C278 713349DC 7DF153C8 97A1891B D98BAB43 57C9ECBE
           E1E3BF42 E00B8E38 0AEAE57C 2D107564 94188594 2AF5A7F4 601723C4 195D176C ED3E
           017CAE20 B6641D2E EB695786 D8C94614 6239D099 E18E1D5A 514C739D 7CB4A10A
           D8A78801 5AC405D7 799DC75E 7B7D5B6C F2261A6A 7F150743 8BF01BEB 6CA3926F 9582""",
        """00D0B397 5AC4B799 F5BEA16D 5E13E9AF 971D5E9B 984C9F39 728B5E57 39735A21
           9B97C356 436ADC6E 95BB0352 F6BE64A6 C2912D4E F2D0433C ED2B6171 640012D9 460F
           015C6822 6383956E 3BD066E7 97B623C2 7CE0EAC2 F551A10C 2C724D98 52077B87
           220B6536 C5C408A1 D2AEBB8E 86D678AE 49CB5709 1F473229 6579AB44 FCD17F0F C56A""",
        """01144C7D 79AE6956 BC8EDB8E 7C787C45 21CB086F A64407F9 7894E5E6 B2D79B04
           D1427E73 CA4BAA24 0A347868 59810C06 B3C715A3 A8CC3151 F2BEE417 996D19F3 DDEA""",
    ),
    "x25519": (
        "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a",
        "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a",
        "de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f",
        "4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742",
    ),
}
MODP_BITS = (768, 1024, 1536, 2048, 3072, 4096, 6144, 8192)


@pytest.mark.parametrize("name", CURVES)
def test_curves(name):
    private, public, peer, secret = map(h, CURVES[name])
    drawn = int.from_bytes(private) - name.startswith("ecp")  # A scalar is the draw plus one.
    exchange = new_key_exchange(GROUPS[name], drawn.to_bytes)
    assert (exchange.public, exchange.secret(peer)) == (public, secret)
    off_the_curve = [peer[:-1] + bytes((peer[-1] ^ 1,))] if name != "x25519" else []
    for bad in (bytes(len(peer)), peer[1:], b"\4" + peer, *off_the_curve):
        with pytest.raises(MalformedError):
            exchange.secret(bad)


@pytest.mark.parametrize("bits", MODP_BITS)
def test_modp_groups(bits):
    """We compute the primes from pi. Scapy holds the digits that RFC 2409 and RFC 3526 print."""
    from scapy.layers.tls.crypto import groups

    prime, size = getattr(groups, f"modp{bits}").m, bits // 8
    assert modp_prime(bits) == prime
    exchange = new_key_exchange(GROUPS[f"modp{bits}"], lambda count: b"\xa5" * count)
    assert exchange.secret((8).to_bytes(size)) == pow(
        int.from_bytes(exchange.public), 3, prime
    ).to_bytes(size)
    assert exchange.public == pow(2, int.from_bytes(b"\xa5" * 48), prime).to_bytes(size)
    for bad in (0, 1, prime - 1, prime):  # RFC 6989 2.1
        with pytest.raises(MalformedError):
            exchange.secret(bad.to_bytes(size))


@pytest.mark.parametrize(
    ("key", "message", "output"),
    [
        # RFC 3566 4.6
        (bytes(range(16)), b"", "75f0251d528ac01c4573dfd584d79f29"),
        (bytes(range(16)), bytes(range(3)), "5b376580ae2f19afe7219ceef172756f"),
        (bytes(range(16)), bytes(range(16)), "d2a246fa349b68a79998a4394ff7a263"),
        (bytes(range(16)), bytes(range(20)), "47f51b4564966215b8985c63055ed308"),
        (bytes(range(16)), bytes(range(32)), "f54f0ec8d2b9f3d36807734bd5283fd4"),
        (bytes(range(16)), bytes(range(34)), "becbb3bccdb518a30677d5481fb6b4d8"),
        (bytes(range(16)), bytes(1000), "f0dafee895db30253761103b5d84528f"),
        # RFC 4434 2.1
        (bytes(range(10)), bytes(range(20)), "0fa087af7d866e7653434e602fdde835"),
        (bytes(range(16)) + h("edcb"), bytes(range(20)), "8cd3c93ae598a9803006ffb67c40e9e4"),
    ],
    ids=lambda value: str(len(value)),
)
def test_aes_xcbc(key, message, output):
    assert prf(PRFS["prfaesxcbc"], key, message).hex() == output


def test_a_modp_secret_keeps_its_leading_zeros():
    exchange = new_key_exchange(GROUPS["modp768"], lambda count: b"\xa5" * count)
    secrets = [exchange.secret(value.to_bytes(96)) for value in range(2, 600)]
    assert {len(each) for each in secrets} == {96}
    assert any(each[0] == 0 for each in secrets)


# NIST CAVP, SP 800-135 IKEv2: SHA-256, g^ir of 1024 bits, nonces of 64 bits, COUNT 0.
NONCES = h("ed80dc79912c32a9"), h("35fb6d1a3feac078")
SPIS = h("47c1858efc932ea4"), h("606fd05609624002")
SECRET = h("""42968e5d0ccc3cfc5a3e4bc1bba370cea1fae0d54c49ccba34b2bee804beeb2e
              9e8c57a4e01bd45102cf2433aacc6cfec06792f363e5170e6aa6650274e90664
              8e449d27a8f00b5b44261982c9835c748a751ec5138eaacc5e025661339538a6
              1bf418e454699e19c32db8d9ce5dd86b220f1e89afc5872e68be36cb1a0c8866""")
NEW_SECRET = h("""a0747f546ca1460016828843c9a5bfaff64f1beb0eaf2a7999a55790851546b9
                  3e79600e9c1fd263f10e0a6b0b3efe0cada3e57e2352779156392d2372fe834e
                  874d0aaecff5d1ba0dfb02b1b7848275e5f6951a57fda99d365acf3a8909139a
                  d8714995ffc7aedd5764d36c1a6936afacfbee7ab74a44695019ee544c9b525f""")
DKM = h("""63d018a08f7a29daa7d1f92cb63f45fa39bbaf5e5f1a78139613bb891e3e6bf9
           d0448f7c74e05b4c1a25c0b61e62c875e852f287e192d4ae536112db51972164
           00bd5e123470efc15f53161865fe8b19a1416518a157d651ecd2caddab6a9eae
           6a27a55af088218d5156edaa9789f934d9836ed43edffda553822202ff9f7d48""")
CHILD_DKM = h("""1aa75030d18185338fb509c3822481bb1cc7cd96cfcc29e110287a4ea2798be3
                 455edb260ab8b3d503cfbd24f36833ff3506c741dd641d4c425087221e231dc6
                 058ce3c620424c884c631abd9482c9ffada2e11f0c011dc4cbb35dd2bdfb47a7""")
CHILD_DH_DKM = h("""c4bcf3b4f6cd8e1801700e4b0ce435e3688fffd3f8e8523e8099de77689b1600
                    c1272e6bf908624df0742bc95843e3e83859d2e1f658b4b0217440e06b7f1006
                    9b3cc8f68f499069a3febff59a14ae2a8a5f40b664b4a6bcffe742ce257d41d1""")
REKEY_SKEYSEED = h("42a6415f55def1a764aa3265a0ab43e3702d7d6d36a0bf2f19952816d6209a3a")

SHA256 = PRFS["prfsha256"]
CBC = Suite(ENCRYPTIONS["aes128"], INTEGRITIES["sha256"], SHA256)
GCM = Suite(ENCRYPTIONS["aes128gcm16"], None, SHA256)


def test_the_keys_of_an_ike_sa():
    keys = IkeKeys(CBC, SECRET, NONCES, SPIS)
    i, r = keys.initiator, keys.responder
    assert i.integrity_key + r.integrity_key + i.encryption_key + r.encryption_key == DKM[32:]


def test_gcm_takes_a_salt_and_no_integrity_key():
    keys, identity = IkeKeys(GCM, SECRET, NONCES, SPIS), IdI.of(3, b"user@example.org")
    assert keys.initiator.encryption_key + keys.responder.encryption_key == DKM[32:72]
    signed = keys.signed_octets(b"message", b"nonce", identity, initiator=True)
    assert signed == b"messagenonce" + prf(SHA256, DKM[72:104], b"\3\0\0\0user@example.org")


@pytest.mark.parametrize(
    ("secret", "expected"), [(b"", CHILD_DKM), (NEW_SECRET, CHILD_DH_DKM)], ids=["plain", "pfs"]
)
def test_the_keys_of_a_child_sa(secret, expected):
    both = IkeKeys(CBC, SECRET, NONCES, SPIS).child_keys(CBC, NONCES, secret)
    assert b"".join(each.encryption_key + each.integrity_key for each in both) == expected


def test_the_keys_after_a_rekey():
    new = IkeKeys(CBC, NEW_SECRET, NONCES, SPIS, old=IkeKeys(CBC, SECRET, NONCES, SPIS))
    seed = b"".join((*NONCES, *SPIS))  # The vector ends at SKEYSEED. SK_ai is T2 of prf+.
    first = prf(SHA256, REKEY_SKEYSEED, seed + b"\1")
    assert new.initiator.integrity_key == prf(SHA256, REKEY_SKEYSEED, first + seed + b"\2")


def test_auth_from_the_key_of_the_imei():
    """Not a published value: 3GPP gives none."""
    vector = VECTORS["unauthenticated_emergency_msk"]
    msk, example = h(vector["cases"][0]["msk"]), vector["auth_example"]
    assert msk_auth(SHA256, msk, h(example["signed_octets"])) == h(example["auth"])
