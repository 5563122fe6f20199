"""The process in which a vendor's PKCS#11 module runs, so that it can only hang or crash there.

It reads one request a line, as JSON, and writes one answer a line. It ends with its input.
"""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pkcs11
from pkcs11 import Attribute, KeyType, Mechanism, ObjectClass, TokenFlag
from pkcs11.util import ec, rsa

_MECHANISMS = {"RSA": Mechanism.RSA_PKCS, "P-2": Mechanism.ECDSA, "P-3": Mechanism.ECDSA}
_MAX_OBJECTS = 32


class Module:
    def __init__(self, path: str) -> None:
        self._library = pkcs11.lib(path)
        self._session: Any = None

    def slots(self) -> dict[str, Any]:
        found = self._library.get_slots(token_present=True)
        return {"slots": [[slot.slot_id, slot.slot_description] for slot in found]}

    def keys(self, slot: int) -> dict[str, Any]:
        """The id of each with its certificate, or else with its public key."""
        with self._token(slot).open() as session:
            certificates = [*_objects(session, ObjectClass.CERTIFICATE)]
            found = [
                {"id": c[Attribute.ID].hex(), "certificate": c[Attribute.VALUE].hex()}
                for c in certificates
            ]
            for key in _objects(session, ObjectClass.PUBLIC_KEY):
                with suppress(pkcs11.PKCS11Error, ValueError):
                    if key[Attribute.ID].hex() not in (entry["id"] for entry in found):
                        found.append({"id": key[Attribute.ID].hex(), "key": _public(key).hex()})
        return {"keys": found}

    def state(self, slot: int) -> dict[str, Any]:
        flags = self._token(slot).flags
        return {
            "tries": 0
            if flags & TokenFlag.USER_PIN_LOCKED
            else 1
            if flags & TokenFlag.USER_PIN_FINAL_TRY
            else None,
            "pinpad": bool(flags & TokenFlag.PROTECTED_AUTHENTICATION_PATH),
        }

    def log_in(self, slot: int, pin: str | None) -> dict[str, Any]:
        self._session = self._token(slot).open(
            user_pin=pkcs11.PROTECTED_AUTH if pin is None else pin
        )
        return {}

    def sign(self, key_id: str, kind: str, data: str) -> dict[str, Any]:
        key = self._session.get_key(ObjectClass.PRIVATE_KEY, id=bytes.fromhex(key_id))
        mechanism = _MECHANISMS.get(kind[:3], Mechanism.EDDSA)
        return {"signature": key.sign(bytes.fromhex(data), mechanism=mechanism).hex()}

    def close(self) -> None:
        if self._session:
            self._session.close()  # which logs out

    def _token(self, slot: int) -> Any:
        return next(s for s in self._library.get_slots() if s.slot_id == slot).get_token()


def _objects(session: Any, kind: ObjectClass) -> Iterator[Any]:
    return iter([*session.get_objects({Attribute.CLASS: kind})][:_MAX_OBJECTS])


def _public(key: Any) -> bytes:
    """As a SubjectPublicKeyInfo."""
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    public: Any
    if key.key_type == KeyType.EC_EDWARDS:
        public = Ed25519PublicKey.from_public_bytes(key[Attribute.EC_POINT][-32:])
    else:
        encode = (
            rsa.encode_rsa_public_key if key.key_type == KeyType.RSA else ec.encode_ec_public_key
        )
        public = serialization.load_der_public_key(encode(key))
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return bytes(public.public_bytes(serialization.Encoding.DER, form))


def main() -> None:
    # A module may print, or read a terminal. Neither must get at our pipes.
    requests, answers = open(os.dup(0)), open(os.dup(1), "w")  # noqa: SIM115
    for descriptor in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    module = None
    for line in requests:
        name, arguments = json.loads(line)
        try:
            module = module or Module(sys.argv[1])
            answer = getattr(module, name)(**arguments)
        except Exception as error:  # noqa: BLE001 - only its name, since its text may hold anything
            answer = {"error": type(error).__name__ if module else "NotLoaded"}
        print(json.dumps(answer), file=answers, flush=True)
    if module:
        module.close()


if __name__ == "__main__":
    main()
