"""The commands of appendix A that put something on an Enroller card."""

import hashlib

from asn1crypto import csr, keys
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.cards.apdu import Response, Status, card_error
from handlerd.cards.card import Key, blocked
from handlerd.cards.enroller import BLOCK, KEY_TYPES, RSA_SIZE, Enroller, Instruction, Part, split
from handlerd.station.holder import Holder

PublicKey = rsa.RSAPublicKey | ec.EllipticCurvePublicKey


class Writer(Enroller):
    def set_pin(self, pin: str) -> bool:
        """False if there is one already, which has to be verified first."""
        self.check_pin(pin)
        response = self.send(Instruction.SET_PIN, data=pin.encode())
        if response.status == Status.NOT_ALLOWED:
            raise blocked()
        if response.status != Status.CONDITIONS_NOT_SATISFIED:
            response.expect("set the PIN")
        return response.ok

    def set_user_id(self, user_id: bytes) -> None:
        self.send(Instruction.SET_USER_ID, data=user_id).expect("store the user id")

    def generate_key(self, kind: Key) -> PublicKey:
        response = self.send(Instruction.GENERATE_KEY_PAIR, KEY_TYPES[kind] << 8, le=0)
        # NIST's original applet refuses the request for P-256, or makes an RSA key regardless.
        if kind is Key.P_256 and not (response.ok and self._get(Part.POINT).ok):
            raise card_error("it makes no P-256 keys; try --key RSA-1024")
        response.expect("make a key")
        return self.public_key()

    def public_key(self) -> PublicKey:
        try:
            if (point := self._get(Part.POINT)).ok:
                return ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), _one(point))
            parts = (self._get(part) for part in (Part.EXPONENT, Part.MODULUS))
            return rsa.RSAPublicNumbers(*(int.from_bytes(_one(p)) for p in parts)).public_key()
        except ValueError:
            raise card_error("its public key is damaged") from None

    def store_key(self, key: rsa.RSAPrivateKey) -> None:
        private, public = key.private_numbers(), key.public_key().public_numbers()
        for instruction, part, value in (
            (Instruction.SET_PRIVATE_KEY, Part.MODULUS, public.n.to_bytes(RSA_SIZE)),
            (Instruction.SET_PRIVATE_KEY, Part.EXPONENT, private.d.to_bytes(RSA_SIZE)),
            (Instruction.SET_PUBLIC_KEY, Part.MODULUS, public.n.to_bytes(RSA_SIZE)),
            (Instruction.SET_PUBLIC_KEY, Part.EXPONENT, public.e.to_bytes(3)),
        ):
            self.send(instruction, part, value).expect("store the key")

    def store_certificate(self, der: bytes) -> None:
        size = min(len(der), 0xFFFF).to_bytes(2)
        purpose = f"store a certificate of {len(der)} bytes"
        self.send(Instruction.SET_CERTIFICATE_LENGTH, data=size).expect(purpose)
        for at in range(0, len(der), BLOCK):
            self.send(Instruction.SET_CERTIFICATE_DATA, data=der[at : at + BLOCK]).expect(purpose)

    def request(self, kind: Key, holder: Holder) -> x509.CertificateSigningRequest:
        """Give the card a new key, and sign a request for a certificate with it."""
        builder = x509.CertificateSigningRequestBuilder(holder.subject)
        for extension, critical in holder.extensions():
            builder = builder.add_extension(extension, critical)
        # NIST's original applet cannot sign a request, so its key is made here.
        if kind is Key.RSA_1024:
            self.store_key(key := rsa.generate_private_key(65537, RSA_SIZE * 8))
            return builder.sign(key, hashes.SHA256())
        # The builder wants a private key. We then put in the card's key and signature.
        draft = builder.sign(ec.generate_private_key(ec.SECP256R1()), hashes.SHA256())
        request = csr.CertificationRequest.load(draft.public_bytes(Encoding.DER))
        public = self.generate_key(kind).public_bytes(
            Encoding.DER, PublicFormat.SubjectPublicKeyInfo
        )
        info = request["certification_request_info"]
        info["subject_pk_info"] = keys.PublicKeyInfo.load(public)
        digest = hashlib.sha256(info.dump()).digest()
        request["signature"] = _one(self.send(Instruction.SIGN_REQUEST, data=digest), "sign")
        if not (signed := x509.load_der_x509_csr(request.dump())).is_signature_valid:
            raise card_error("its signature of the request is wrong")
        return signed

    def _get(self, part: Part) -> Response:
        return self.send(Instruction.GET_PUBLIC_KEY, part, le=0)


def _one(response: Response, purpose: str = "show its public key") -> bytes:
    return split(response.expect(purpose), 1)[0]
