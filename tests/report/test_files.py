import os

import pytest

from epdg_client.base.errors import InputError
from epdg_client.base.output_files import check_writable, write_report
from epdg_client.report.junit import junit_xml

REPORT = junit_xml("epdg-client check", [])


def test_checking_changes_nothing(tmp_path):
    (tmp_path / "old").write_text(REPORT)
    (tmp_path / "link").symlink_to("target")
    os.mkfifo(tmp_path / "pipe")
    check_writable(*(tmp_path / name for name in ("old", "new", "link", "pipe")), None)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "old", "pipe"]
    assert (tmp_path / "old").read_text() == REPORT


def test_writing_replaces_the_file(tmp_path):
    (tmp_path / "a").write_text(REPORT)
    write_report(str(tmp_path / "a"), "\xe9\r\n")
    assert (tmp_path / "a").read_bytes() == b"\xc3\xa9\r\n"


@pytest.mark.parametrize("action", [check_writable, lambda path: write_report(path, "")])
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("missing/a.html", "No such file or directory. Make its directory first"),
        (".", "Is a directory. Name a file in it."),
        ("x" * 300, "File name too long"),
        ("a\0b", "a\\x00b cannot be written"),
    ],
)
def test_a_bad_path_is_named(tmp_path, action, name, words):
    with pytest.raises(InputError) as caught:
        action(tmp_path / name)
    assert caught.value.code == "file-unwritable"
    assert words in str(caught.value)


def test_two_reports_cannot_share_a_file(tmp_path):
    with pytest.raises(InputError, match="Two outputs"):
        check_writable(tmp_path / "a", f"{tmp_path}/./a")
