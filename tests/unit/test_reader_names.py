"""The spelling of readers' names."""

from hypothesis import given
from hypothesis import strategies as st

from handlerd.pcsc.names import contains, to_bytes, to_text

_PIECES = st.sampled_from([b"\\", b"x", b"5c", b"e9", b"\xe9", b"\xc3", b"\xa9", b"\t"])
RAW = st.lists(_PIECES | st.binary(max_size=3) | st.text(max_size=3).map(str.encode)).map(b"".join)


@given(RAW)
def test_every_name_is_text_that_leads_back_to_its_bytes(raw):
    name = to_text(raw)
    assert to_bytes(name) == raw
    assert name.isprintable() or raw.isascii()


@given(st.text(st.characters(max_codepoint=127)) | st.text().filter(str.isprintable))
def test_ascii_and_printable_names_keep_their_spelling(name):
    assert to_text(name.encode()) == name.replace(r"\x", r"\x5cx")


def test_part_of_a_name_is_found_however_it_was_copied():
    name = to_text("Clé\N{NO-BREAK SPACE}1".encode())
    for part in (r"CLÉ\xc2\xa01", "é\N{NO-BREAK SPACE}", "Cl\udcc3\udca9"):
        assert contains(name, part)
    assert not contains(name, "Clé 1")
