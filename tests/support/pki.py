"""CRLs, OCSP answers, and a web server on the private loopback that hands them out."""

import threading
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from asn1crypto.core import UTF8String
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp

from handlerd.trust.certificates import UPN

RULE = '[[trust.mappings]]\nissuer = "CN=Test CA"\nfield = "upn"\nmatch = "{user}@example.com"\n'


def period(age):
    """It began `age` days ago, and lasts two."""
    start = datetime.now(UTC) - timedelta(days=age)
    return start, start + timedelta(days=2)


def crl(issuer, *revoked, age=0, reason=None, filler=0, encoding=Encoding.DER, more=()):
    start, end = period(age)
    extensions = (
        [x509.Extension(x509.CRLReason.oid, False, x509.CRLReason(reason))] if reason else []
    )
    serials = [(one.serial_number, extensions) for one in revoked]
    serials += [(number, []) for number in range(1 << 120, (1 << 120) + filler)]
    entries = [x509.RevokedCertificateBuilder(n, start, own).build() for n, own in serials]
    builder = x509.CertificateRevocationListBuilder(issuer.name, start, end, [], entries)
    for extension in more:
        builder = builder.add_extension(extension, isinstance(extension, x509.DeltaCRLIndicator))
    return builder.sign(issuer.key, hashes.SHA256()).public_bytes(encoding)


def ocsp_answer(issuer, certificate, status="GOOD", age=0, reason=None, responder=None):
    """`responder` is a key and its certificate."""
    key, signer = responder or (issuer.key, issuer.certificate)
    start, end = period(age)
    facts = ocsp.OCSPCertStatus[status], start, end, start if status == "REVOKED" else None, reason
    return (
        ocsp.OCSPResponseBuilder()
        .add_response(certificate, issuer.certificate, hashes.SHA1(), *facts)
        .responder_id(ocsp.OCSPResponderEncoding.HASH, signer)
        .certificates([signer])
        .sign(key, hashes.SHA256())
        .public_bytes(Encoding.DER)
    )


def crl_at(url):
    point = x509.DistributionPoint([x509.UniformResourceIdentifier(url)], None, None, None)
    return x509.CRLDistributionPoints([point])


def ocsp_at(url):
    method = x509.oid.AuthorityInformationAccessOID.OCSP
    location = x509.UniformResourceIdentifier(url)
    return x509.AuthorityInformationAccess([x509.AccessDescription(method, location)])


def upn(*texts):
    return x509.SubjectAlternativeName([x509.OtherName(UPN, UTF8String(t).dump()) for t in texts])


class Web:
    """`pages` has bytes for each path, or a function that answers the request itself."""

    def __init__(self):
        self.pages, self.asked = pages, asked = {}, []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                asked.append(self.path)
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                page = pages.get(self.path)
                if page := page(self) if callable(page) else page:
                    self.send_response(200)
                    self.end_headers()
                    self.wfile.write(page)
                elif self.path not in pages:
                    self.send_error(404)

            def handle(self):
                with suppress(ConnectionError):  # the client may have had enough
                    super().handle()

            do_POST = do_GET

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
