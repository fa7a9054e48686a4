from pathlib import Path

import pytest

from epdg_client.base.errors import InputError
from epdg_client.config.load import load_settings
from epdg_client.library.loading import plan_load
from epdg_client.loadtest.plan import KEYS
from epdg_client.loadtest.subscriber_file import MIN_ROWS
from tests.loadtest.scene import OPC, K, plan_of

SAMPLE = Path(__file__).with_name("subscribers-v1.csv")
TEXT = SAMPLE.read_text()
FIRST = "001010000000001"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "sims.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return plan_of(subscribers=path, **options)

    return read


def test_the_sample():
    *_, last = rows = plan_of(subscribers=SAMPLE).identities
    assert (len(rows), last.imsi, str(last.plmn)) == (3, "001010000000007", "001-01")
    assert (last.k.hex(), last.opc.hex(), last.imei.digits) == (K, OPC, "490154203237534")


SAVED = {
    "bom": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "semicolons": "sep=;\n" + TEXT.replace(",", ";"),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in TEXT.split()),
    "formula": TEXT.replace(FIRST, f'"=""{FIRST}"""'),
    "apostrophe": TEXT.replace(FIRST, f"'{FIRST}"),
    "title": "IMSI list, lab\n\n" + TEXT.upper().replace(",K,", ", Ki (hex),") + ",,,\n",
    "code page": ("Zürich\n" + TEXT).encode("cp1252"),
    "utf-32": TEXT.encode("utf-32"),
    "old line ends": TEXT.replace("\n", "\r") + "\x1a",
    "lost zeros": TEXT.replace("\n00", "\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_as_spreadsheets_save_it(read, form):
    plan = read(SAVED[form])
    assert plan.identities == plan_of(subscribers=SAMPLE).identities
    assert len(plan.warnings) == (form == "lost zeros")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TEXT.replace(FIRST, "1.01E+13"), "line 2: a spreadsheet has rounded the imsi"),
        (TEXT.replace(",", ";").replace(FIRST, "1,01E+13"), "has rounded the imsi"),
        (TEXT.replace("490154203237526", "4.90154E+14"), "line 3: a spreadsheet has rounded"),
        (TEXT.replace(FIRST, "2010000000001"), "lost leading zeros"),
        ("imei\n13263004564125\n", "lost leading zeros"),
        (TEXT.replace("0007", "0001"), "line 4: IMSI 001010000000001 is in line 2 too"),
        (TEXT.replace("0007", "0001").replace("\n", "\r\r\n"), "line 4: IMSI"),
        (TEXT.replace(K, K[1:]), "column k, it must have 32"),
        (TEXT.replace(K, ""), "it has no K"),
        (TEXT.replace(FIRST, ""), "it has no IMSI"),
        (TEXT.replace(FIRST, f"{FIRST},1"), "more cells than the header"),
        (TEXT.replace("opc", "ki"), "two columns give the k"),
        (TEXT.partition("\n")[2], "no column imsi or imei"),
        ("imsi\n", "no row"),
        (b"PK\3\4\0\0" + bytes(range(128, 256)), "not as a workbook"),
    ],
)
def test_what_cannot_be_trusted_is_refused_and_no_key_is_shown(read, content, words):
    with pytest.raises(InputError) as refused:
        read(content)
    assert words in str(refused.value)
    assert K[1:9] not in str(refused.value)


def test_options_stand_in_for_columns(read):
    plan = read("name,imsi\nA,2010000000001\n", k=K, op=OPC, plmn="002-01")
    (row,) = plan.identities
    assert (row.imsi, row.k.hex(), row.op.hex(), row.opc) == ("002010000000001", K, OPC, None)
    assert "ignored: name" in plan.warnings[0]


def test_no_row_is_used_twice(read):
    with pytest.raises(InputError, match="only 3"):
        read(TEXT, attaches=4)


def test_only_the_rows_that_are_needed_are_parsed(read):
    rows = "".join(f"00101{n:010}\n" for n in range(MIN_ROWS + 5))
    content, keys = f"imsi\n{rows}\0", {"k": K, "opc": OPC}
    assert len(read(content, attaches=10, **keys).identities) == MIN_ROWS
    assert len(read(content, attaches=MIN_ROWS + 5, **keys).identities) == MIN_ROWS + 5
    with pytest.raises(InputError, match=f"binary data at line {MIN_ROWS + 7}"):
        read(content, attaches=MIN_ROWS + 6, **keys)


def test_the_limit_of_text_files_holds(read):
    with pytest.raises(InputError, match="larger than 32 MiB"):
        read(TEXT.ljust(32 * 2**20 + 1, "\n"))


def test_a_later_locust_worker_needs_the_rows_of_the_earlier_ones():
    options = {"epdg": "127.0.0.1", "attaches": 2, "subscribers": SAMPLE}
    with pytest.raises(InputError, match=r"4 attaches .* only 3"):
        plan_load(lambda _: load_settings(options, extra=KEYS), blocks=2)
