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
from pkcs11 import KDF, Attribute, KeyType, Mechanism, MechanismFlag, ObjectClass, TokenFlag

_MAX_OBJECTS = 32


class Module:
    def __init__(self, path: str) -> None:
        self._library = pkcs11.lib(path)
        self._slots: dict[int, Any] = {}
        self._tokens: dict[int, Any] = {}  # each question about one costs the card commands
        self._session: Any = None
        self._pin: str | None = None  # once the card has accepted it

    def slots(self) -> dict[str, Any]:
        self._slots = {slot.slot_id: slot for slot in self._library.get_slots(token_present=True)}
        return {"slots": [[number, slot.slot_description] for number, slot in self._slots.items()]}

    def token(self, slot: int) -> dict[str, Any]:
        """Each key has its id, and its certificate or else its public key."""
        token = self._tokens[slot] = self._slots[slot].get_token()
        with token.open() as session:
            certificates = [*_objects(session, ObjectClass.CERTIFICATE)]
            found = [
                {"id": c[Attribute.ID].hex(), "certificate": c[Attribute.VALUE].hex()}
                for c in certificates
            ]
            for key in _objects(session, ObjectClass.PUBLIC_KEY):
                with suppress(pkcs11.PKCS11Error, ValueError):
                    if key[Attribute.ID].hex() not in (entry["id"] for entry in found):
                        found.append({"id": key[Attribute.ID].hex(), "key": _public(key).hex()})
        return {
            "slot": slot,
            "keys": found,
            "model": token.model,
            "serial": token.serial.decode(errors="replace"),
            "pinpad": bool(token.flags & TokenFlag.PROTECTED_AUTHENTICATION_PATH),
        }

    def state(self, slot: int) -> dict[str, Any]:
        flags = self._slots[slot].get_token().flags
        if flags & TokenFlag.USER_PIN_LOCKED:
            return {"tries": 0}
        return {"tries": 1 if flags & TokenFlag.USER_PIN_FINAL_TRY else None}

    def log_in(self, slot: int, pin: str | None) -> dict[str, Any]:
        given = pkcs11.PROTECTED_AUTH if pin is None else pin
        self._session, self._pin = self._tokens[slot].open(user_pin=given), pin
        return {}

    def change_pin(self, slot: int, old: str, new: str) -> dict[str, Any]:
        with self._tokens[slot].open(rw=True) as session:
            session.set_pin(old, new)
        return {}

    def sign(self, slot: int, key_id: str, mechanism: str, data: str) -> dict[str, Any]:
        key, pin = self._private(key_id)
        signature = key.sign(bytes.fromhex(data), mechanism=Mechanism[mechanism], pin=pin)
        return {"signature": signature.hex()}

    def keys_that_decrypt(self, slot: int) -> dict[str, Any]:
        def is_able(key: Any) -> bool:
            return bool(key[Attribute.DECRYPT if key.key_type == KeyType.RSA else Attribute.DERIVE])

        keys = filter(is_able, _objects(self._session, ObjectClass.PRIVATE_KEY))
        return {"ids": [key[Attribute.ID].hex() for key in keys]}

    def decrypt(self, slot: int, key_id: str, data: str, bits: int) -> dict[str, Any]:
        """`bits` is the size of the curve, or 0 for RSA."""
        (key, pin), value = self._private(key_id), bytes.fromhex(data)
        if not bits:
            return {"secret": key.decrypt(value, mechanism=Mechanism.RSA_PKCS, pin=pin).hex()}
        secret = key.derive_key(
            KeyType.GENERIC_SECRET,
            bits,
            capabilities=MechanismFlag.DERIVE,
            mechanism=Mechanism.ECDH1_DERIVE,
            mechanism_param=(KDF.NULL, None, value),
            template={Attribute.SENSITIVE: False, Attribute.EXTRACTABLE: True},
        )
        return {"secret": secret[Attribute.VALUE].hex()}

    def close(self) -> None:
        if self._session:
            self._session.close()  # which logs out

    def _private(self, key_id: str) -> tuple[Any, str | None]:
        """The key, and the PIN if the key needs it for each use."""
        key, pin = self._session.get_key(ObjectClass.PRIVATE_KEY, id=bytes.fromhex(key_id)), None
        with suppress(pkcs11.AttributeTypeInvalid):  # which an old module does not know
            pin = self._pin if key[Attribute.ALWAYS_AUTHENTICATE] else None
        return key, pin


def _objects(session: Any, kind: ObjectClass) -> Iterator[Any]:
    return iter([*session.get_objects({Attribute.CLASS: kind})][:_MAX_OBJECTS])


def _public(key: Any) -> bytes:
    """As a SubjectPublicKeyInfo."""
    from cryptography.hazmat.primitives import serialization
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
    from pkcs11.util import ec, rsa

    public: Any
    if key.key_type == KeyType.EC:  # as it is, so that a curve that we lack can be named
        return bytes(ec.encode_ec_public_key(key))
    if key.key_type == KeyType.EC_EDWARDS:
        public = Ed25519PublicKey.from_public_bytes(key[Attribute.EC_POINT][-32:])
    else:
        public = serialization.load_der_public_key(rsa.encode_rsa_public_key(key))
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
