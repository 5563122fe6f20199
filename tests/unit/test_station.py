"""The station's settings, records and CA, and its work on a card that needs no reader."""

import multiprocessing
import subprocess
from contextlib import nullcontext

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd import files
from handlerd.cards.card import Key
from handlerd.cards.keys import TEST_KEY, Keys
from handlerd.errors import Failure, Refusal
from handlerd.station import authority, cap
from handlerd.station.holder import Holder
from handlerd.station.personalization import Bench
from handlerd.station.register import Register, spell
from handlerd.station.settings import TEMPLATE, Settings
from handlerd.trust import certificates
from handlerd.trust.reading import bundles
from handlerd.virtual.chip import Pin
from tests.support.cards import PIN, WRONG_PIN, Card, refused
from tests.support.station import APPLET, PACKAGE, PASSPHRASE, BlankCard, write_cap, write_settings

ALICE = Holder.named("alice", "Alice Müller", "O=Example,C=US", "a@example.com", "alice@ad.test")
WINDOWS = rf"""# Für die Ausgabe
capFname="C:\\CardEnroller\\enroller\\javacard\\Enroller.cap"
cardManAid=A0000001510000
packageAid=B000000001
instanceAid = B00000000101

authKey={TEST_KEY.hex().upper()}
macKey={TEST_KEY.hex(" ")}
cacertFname="C:\Card Enroller\cacert.pem"
cakeyFname=C:\CardEnroller\cakey.pem
serialFname="C:\\CardEnroller\\serial"
secureChannel=Yes # always
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_settings_as_windows_users_save_them(tmp_path, encoding):
    (tmp_path / "enroller/javacard").mkdir(parents=True)
    (applet := tmp_path / "enroller/javacard/enroller.cap").touch()
    (path := tmp_path / "certenroller.conf").write_text(WINDOWS, encoding, newline="\r\n")
    found = Settings(path)
    assert (found.cap, found.package, found.instance) == (applet, PACKAGE, APPLET)
    paths = [found.ca_certificate, found.ca_key, found.serial]
    assert paths == [tmp_path / name for name in ("cacert.pem", "cakey.pem", "serial")]
    assert found.applet_terms().keys == Keys(TEST_KEY, TEST_KEY)


def test_station_never_guesses_keys(tmp_path):
    station = authority.create(tmp_path / "new/certenroller.conf", "CA", 9, lambda: b"secret")
    with refused(Failure.BAD_SETUP, "authKey and macKey: set them"):
        station.applet_terms()
    assert b"ENCRYPTED PRIVATE KEY" in (key := station.ca_key.read_bytes())
    with refused(Failure.BAD_SETUP, "exists already"):
        authority.create(station.path, "CA", 9, lambda: b"secret")
    assert station.ca_key.read_bytes() == key
    with refused(Failure.BAD_SETUP, "wrong passphrase"):
        authority.Authority(station, lambda: b"other")


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda path: path.write_bytes(b"PK\3\4 no more"), "not a CAP file"),
        (lambda path: write_cap(path, 5_000_000 // 9), "larger than the limit of 55 KiB"),
    ],
)
def test_bad_cap_file_is_named(tmp_path, make, problem):
    make(tmp_path / "cap")
    with refused(Failure.BAD_SETUP, problem):
        cap.load(tmp_path / "cap")


def take_serials(path):
    return [Register(Settings(path)).take_serial() for _ in range(20)]


def test_serials_do_not_repeat_between_stations(tmp_path):
    (tmp_path / "serial").write_text("0A\r\n", "utf-16")
    with multiprocessing.get_context("spawn").Pool(3) as pool:
        taken = pool.map(take_serials, [write_settings(tmp_path)] * 3)
    assert sorted(serial for some in taken for serial in some) == list(range(10, 70))


class Office:
    def __init__(self, directory):
        self.station = authority.create(write_settings(directory), "CA", 9, PASSPHRASE.encode)
        self.ca = authority.Authority(self.station, PASSPHRASE.encode)

    def bench(self, card):
        return Bench(self.station, lambda: nullcontext(card), lambda step: None)

    def issue(self, card, key=Key.P_256):
        return self.bench(card).issue(self.ca, ALICE, key, 5, PIN)


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


def test_serial_does_not_repeat_after_a_crash_a_loss_or_an_old_backup(office, monkeypatch):
    (counter := office.station.serial).write_text("01")
    first = office.issue(BlankCard()).serial_number
    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        patch.setattr(files.os, "replace", lambda *_: exit())
        office.issue(BlankCard())
    counter.write_text("01")
    assert (first, office.issue(BlankCard()).serial_number) == (1, 2)
    counter.unlink()
    assert office.issue(BlankCard()).serial_number > 1 << 64
    counter.write_text("")
    with refused(Failure.BAD_SETUP, "expected the next serial number"):
        office.issue(card := BlankCard())
    assert card.commands == []


def test_card_pulled_at_any_command_can_be_issued_again(office):
    office.issue(whole := BlankCard())
    assert whole.manager.packages == {PACKAGE: cap.load(office.station.cap).code}
    assert not whole.applet.pin.verified
    for last in range(1, len(whole.commands)):
        card = BlankCard()

        def pull(_, response, card=card, last=last):
            if len(card.commands) >= last:
                card.reset()
                raise Refusal(Failure.CARD_REMOVED, "The card was removed.")
            return response

        card.tamper = pull
        with refused(Failure.CARD_REMOVED):
            office.issue(card)
        card.tamper = lambda _, response: response
        assert office.issue(card) == office.bench(card).read(PIN)


def test_wrong_keys_are_tried_once(office):
    with refused(Failure.CHANNEL_FAILED):
        office.issue(card := BlankCard(keys=Keys(TEST_KEY, TEST_KEY)))
    assert card.domain.failures == 1


@pytest.mark.parametrize("key", [Key.P_256, Key.RSA_1024])
def test_renewal_keeps_the_names_and_the_kind_of_key(office, key):
    old = office.issue(card := BlankCard("scp02", t0=True), key)
    new = office.bench(card).renew(office.ca, None, 5, PIN)
    assert (Holder.of(new), certificates.key_type(new)) == (ALICE, key)
    assert new.public_key() != old.public_key()


def test_renewal_that_cannot_be_recorded_leaves_the_old_key(office):
    old = office.issue(card := BlankCard())
    office.station.issued.rename(office.station.issued.with_name("moved"))
    office.station.issued.touch()
    with pytest.raises(NotADirectoryError):
        office.bench(card).renew(office.ca, None, 5, PIN)
    assert office.bench(card).read(PIN) == old


def test_serials_are_spelt_as_by_openssl():
    assert [spell(serial) for serial in (0, 10, 0x100, -255)] == ["00", "0A", "0100", "-FF"]


def test_only_a_good_certificate_of_our_own_is_renewed(office):
    alices = office.issue(card := BlankCard())
    copy, foreign = (Card("enroller", domain=card.domain, certificate=c) for c in (alices, None))
    office.ca.register.revoke(alices.serial_number)
    for offered, failure in (
        (copy, Failure.BAD_SIGNATURE),
        (foreign, Failure.UNTRUSTED),
        (card, Failure.REVOKED),
    ):
        with refused(failure):
            office.bench(offered).renew(office.ca, None, 5, PIN)
    assert office.ca.register.issued() == [alices]


def test_pin_change_needs_the_old_pin(office):
    office.issue(card := BlankCard())
    with refused(Failure.WRONG_PIN, "2 tries left"):
        office.bench(card).change_pin(WRONG_PIN, "0000")
    office.bench(card).change_pin(PIN, "0000")
    assert card.applet.pin == Pin(b"0000")


def openssl(directory, words):
    done = subprocess.run(
        ["openssl", *words.split()], cwd=directory, capture_output=True, text=True
    )
    return done.stdout + done.stderr


@pytest.mark.parametrize("key", ["rsa:2048 -sha1", "ed25519"])
def test_ca_made_by_openssl_issues_and_revokes_as_openssl_sees_it(tmp_path, key):
    words = f"-newkey {key} -subj /CN=Old -keyout cakey.pem -out cacert.pem -passout pass:secret"
    openssl(tmp_path, f"req -x509 {words}")
    (pem := tmp_path / "cakey.pem").write_text(pem.read_text(), "utf-16", newline="\r\n")
    station = Settings(write_settings(tmp_path))
    ca = authority.Authority(station, lambda: b"secret")
    card = BlankCard()
    bench = Bench(station, lambda: nullcontext(card), lambda step: None)
    issued = bench.issue(ca, ALICE, Key.P_256, 5, PIN)
    (tmp_path / "alice.pem").write_bytes(issued.public_bytes(Encoding.PEM))
    check = "verify -purpose sslclient -crl_check -CRLfile crl.pem -CAfile cacert.pem alice.pem"
    ca.publish(1)
    assert openssl(tmp_path, check) == "alice.pem: OK\n"
    ca.register.revoke(issued.serial_number)
    ca.publish(1)
    assert "certificate revoked" in openssl(tmp_path, check)


def test_crl_forgets_nothing_when_either_record_is_lost(office):
    office.ca.register.revoke(7)
    first = office.ca.publish(1)
    next(office.station.issued.glob("*.revoked")).unlink()
    office.ca.register.revoke(8)
    second = office.ca.publish(1)
    assert [entry.serial_number for entry in second] == [7, 8]
    numbers = [crl.extensions.get_extension_for_class(x509.CRLNumber) for crl in (first, second)]
    assert numbers[0].value.crl_number < numbers[1].value.crl_number
    office.station.crl.unlink()
    assert [entry.serial_number for entry in office.ca.publish(1)] == [8]


@pytest.mark.parametrize("key", [Key.P_256, Key.RSA_1024])
def test_request_for_an_outside_ca_and_its_answer(office, tmp_path, key):
    bench = office.bench(BlankCard())
    (tmp_path / "request").write_bytes(bench.request(ALICE, key, PIN).public_bytes(Encoding.PEM))
    openssl(tmp_path, "req -x509 -newkey ed25519 -noenc -subj /CN=Outside -keyout k -out outside")
    signing = "x509 -req -in request -CA outside -CAkey k -copy_extensions copy -out answer"
    assert "self-signature ok" in openssl(tmp_path, signing)
    openssl(tmp_path, "crl2pkcs7 -nocrl -certfile outside -certfile answer -out chain")
    with refused(Failure.WRONG_CARD, "not for this card's key"):
        bench.import_certificate(bundles.load_certificates(tmp_path / "outside"), PIN)
    stored = bench.import_certificate(bundles.load_certificates(tmp_path / "chain"), PIN)
    assert (Holder.of(stored), bench.read(PIN)) == (ALICE, stored)


@pytest.mark.parametrize(
    "names",
    [{"user": ""}, {"name": "x" * 65}, {"name": "\x1b[2J"}, {"under": "Staff"}, {"upn": "alice"}],
)
def test_bad_name_is_refused(names):
    with refused(Failure.BAD_SETUP, "is not a"):
        Holder.named(**{"user": "alice"} | names)


def test_new_station_publishes_its_crl_in_der(tmp_path):
    (path := tmp_path / "certenroller.conf").write_text(TEMPLATE.replace("#crlUrl", "crlUrl"))
    path.chmod(0o600)
    station = Settings(path)
    openssl(tmp_path, "req -x509 -newkey rsa -noenc -subj /CN=CA -keyout cakey.pem -out cacert.pem")
    authority.Authority(station, bytes).publish(1)
    served = station.crl_url.rpartition("/")[2]
    assert x509.load_der_x509_crl((tmp_path / served).read_bytes()).next_update_utc
