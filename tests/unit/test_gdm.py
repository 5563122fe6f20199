"""The PAM files are shortened from Debian 12's and 13's gdm3."""

import pytest

from handlerd.doctor import gdm

WITHOUT = "auth required pam_sss.so allow_missing_name require_cert_auth\n"
WITH = "auth [success=2 default=ignore] pam_sss.so try_cert_auth\nauth substack common-auth\n"
OFF = "enable-smartcard-authentication=false\n"


@pytest.mark.parametrize(
    ("service", "module", "greeter", "warnings"),
    [
        (WITHOUT, "opensc", f"# {OFF}", 1),
        (WITHOUT, "opensc", OFF, 0),
        (WITHOUT, "p11-kit-trust", "", 0),
        (WITH, "opensc", "", 0),
    ],
)
def test_warns_only_where_gdm_would_leave_us_out(tmp_path, service, module, greeter, warnings):
    write(tmp_path, service, module, greeter)
    assert len([*gdm.smartcard_service(tmp_path)]) == warnings


@pytest.mark.parametrize(("library", "warnings"), [("", 0), ("/usr/lib/opensc-pkcs11.so", 1)])
def test_debian_12_takes_its_modules_from_nss(tmp_path, library, warnings):
    write(tmp_path, WITHOUT, "opensc", "")
    (tmp_path / "usr/libexec").mkdir()
    (tmp_path / "usr/libexec/gsd-smartcard").write_bytes(b"\xff\0/etc/pki/nssdb\0")
    (tmp_path / "etc/pki/nssdb").mkdir(parents=True)
    (tmp_path / "etc/pki/nssdb/pkcs11.txt").write_text(f"library=\nname=NSS\n\nlibrary={library}\n")
    assert len([*gdm.smartcard_service(tmp_path)]) == warnings


def write(tmp_path, service, module, greeter):
    for name, text in {
        "etc/pam.d/gdm-smartcard": service,
        "etc/pam.d/common-auth": "auth sufficient pam_handlerd.so\n",
        "etc/gdm3/greeter.dconf-defaults": greeter,
        f"usr/share/p11-kit/modules/{module}.module": "",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
