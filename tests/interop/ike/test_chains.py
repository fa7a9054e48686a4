"""Our verdict on generated chains against that of `openssl verify`. CHAINS=N tries more."""

import os
import subprocess
from collections import Counter

import pytest

from epdg_client.base.errors import EpdgError
from epdg_client.crypto.certificates import load_certificate, verify_chain
from tests.crypto.chains import NOW, generate, pem

CHAINS = int(os.environ.get("CHAINS", "400"))


def ours(sent, trusted):
    try:
        verify_chain([load_certificate(each) for each in sent], tuple(trusted), NOW)
    except EpdgError as error:
        assert error.message.isprintable() and not set("<>{}[]") & set(error.message), error
        return error.code
    return "valid"


def openssl(folder, sent, trusted):
    """Level 2 is TS 33.310's limit on keys and hashes, but for 224-bit curves: none is made."""
    command = ["openssl", "verify", "-no-CApath", "-no-CAstore", "-partial_chain"]
    command += ["-auth_level", "2", "-attime", str(NOW)]
    for option, certificates in (("-CAfile", trusted), ("-untrusted", sent[1:]), ("--", sent[:1])):
        if certificates:
            (folder / option).write_text("".join(map(pem, certificates)))
            command += [option, folder / option]
    done = subprocess.run(command, capture_output=True, timeout=60, check=False)
    assert done.returncode == 0 or b"verification failed" in done.stderr, done.stderr
    return done.returncode == 0, done.stderr.decode("latin-1")


def test_the_verdict_is_that_of_openssl_verify(tmp_path):
    verdicts, differences = Counter(), []
    for seed in sorted({*range(CHAINS), 466, 1913}):  # On those, OpenSSL 3 and 4 differ.
        sent, trusted, oddities = generate(seed)
        verdict, (valid, why) = ours(sent, trusted), openssl(tmp_path, sent, trusted)
        verdicts[verdict] += 1
        if valid != (verdict == "valid"):
            differences.append(f"seed {seed}, {oddities}: ours is {verdict}; {why or 'valid'}")
    if differences:
        pytest.fail("\n".join(differences), pytrace=False)
    print(verdicts)
    assert len(verdicts) == 4 and min(verdicts.values()) > CHAINS / 50, verdicts
