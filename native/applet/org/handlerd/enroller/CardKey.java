package org.handlerd.enroller;

import javacard.framework.ISO7816;
import javacard.framework.ISOException;
import javacard.framework.JCSystem;
import javacard.framework.Util;
import javacard.security.CryptoException;
import javacard.security.ECPrivateKey;
import javacard.security.ECPublicKey;
import javacard.security.KeyBuilder;
import javacard.security.KeyPair;
import javacard.security.MessageDigest;
import javacard.security.PrivateKey;
import javacard.security.PublicKey;
import javacard.security.RSAPrivateKey;
import javacard.security.RSAPublicKey;
import javacard.security.Signature;
import javacardx.crypto.Cipher;

/**
 * The card's one key: RSA-1024 as in NIST IR 7206, or P-256. Each kind is set up when it is first
 * used, so the applet installs on a card that has only one of them.
 */
final class CardKey {
    static final short DIGEST_SIZE = 32;

    private static final short RSA_SIZE = 128;
    private static final byte MODULUS = 0;
    private static final byte EXPONENT = 1;
    private static final byte POINT = 2;

    private final byte[] digest =
        JCSystem.makeTransientByteArray(DIGEST_SIZE, JCSystem.CLEAR_ON_DESELECT);
    private KeyPair rsa;
    private MessageDigest sha1;
    private Cipher padded;
    private KeyPair curve;
    private MessageDigest sha256;
    private Signature ecdsa;
    private boolean isCurve;

    boolean isCurve() {
        return isCurve;
    }

    boolean canSign() {
        return isCurve || (rsa != null && rsa.getPrivate().isInitialized());
    }

    void generate(byte kind) {
        Enroller.require(kind == 0 || kind == 1, ISO7816.SW_INCORRECT_P1P2);
        KeyPair pair = kind == 0 ? rsa() : curve();
        forgetCurve();
        if (rsa != null) {
            rsa.getPrivate().clearKey();
            rsa.getPublic().clearKey();
        }
        if (kind == 1) {
            P256.describe((ECPrivateKey) pair.getPrivate());
            P256.describe((ECPublicKey) pair.getPublic());
        }
        pair.genKeyPair();
        isCurve = kind == 1;
    }

    void setPrivate(byte part, byte[] buffer, short offset, short size) {
        Enroller.require(part == MODULUS || part == EXPONENT, ISO7816.SW_INCORRECT_P1P2);
        Enroller.require(size == RSA_SIZE, ISO7816.SW_WRONG_LENGTH);
        RSAPrivateKey key = (RSAPrivateKey) rsa().getPrivate();
        forgetCurve();
        if (part == MODULUS) {
            key.setModulus(buffer, offset, size);
        } else {
            key.setExponent(buffer, offset, size);
        }
    }

    void setPublic(byte part, byte[] buffer, short offset, short size) {
        Enroller.require(part == MODULUS || part == EXPONENT, ISO7816.SW_INCORRECT_P1P2);
        short shortest = part == MODULUS ? RSA_SIZE : 3;
        Enroller.require(size >= shortest && size <= RSA_SIZE, ISO7816.SW_WRONG_LENGTH);
        RSAPublicKey key = (RSAPublicKey) rsa().getPublic();
        if (part == MODULUS) {
            key.setModulus(buffer, offset, size);
        } else {
            key.setExponent(buffer, offset, size);
        }
    }

    short getPublic(byte part, byte[] buffer, short offset) {
        if (part == POINT && isCurve) {
            return ((ECPublicKey) curve.getPublic()).getW(buffer, offset);
        }
        Enroller.require(part == MODULUS || part == EXPONENT, ISO7816.SW_INCORRECT_P1P2);
        Enroller.require(rsa != null && rsa.getPublic().isInitialized(),
            ISO7816.SW_CONDITIONS_NOT_SATISFIED);
        RSAPublicKey key = (RSAPublicKey) rsa.getPublic();
        return part == MODULUS ? key.getModulus(buffer, offset) : key.getExponent(buffer, offset);
    }

    void beginMessage() {
        hash().reset();
    }

    void append(byte[] data, short offset, short size) {
        hash().update(data, offset, size);
    }

    short signMessage(byte[] buffer, short offset) {
        short size = hash().doFinal(digest, (short) 0, (short) 0, digest, (short) 0);
        if (isCurve) {
            return signWithCurve(buffer, offset);
        }
        // NIST IR 7206 pads the bare digest, which is what encrypting with a private key does.
        padded.init(rsa.getPrivate(), Cipher.MODE_ENCRYPT);
        return padded.doFinal(digest, (short) 0, size, buffer, offset);
    }

    short signDigest(byte[] buffer, short from, short to) {
        Util.arrayCopyNonAtomic(buffer, from, digest, (short) 0, DIGEST_SIZE);
        return signWithCurve(buffer, to);
    }

    private short signWithCurve(byte[] buffer, short offset) {
        ecdsa.init(curve.getPrivate(), Signature.MODE_SIGN);
        return ecdsa.signPreComputedHash(digest, (short) 0, DIGEST_SIZE, buffer, offset);
    }

    private MessageDigest hash() {
        return isCurve ? sha256 : sha1;
    }

    private void forgetCurve() {
        isCurve = false;
        if (curve != null) {
            curve.getPrivate().clearKey();
        }
    }

    private KeyPair rsa() {
        try {
            if (rsa == null) {
                sha1 = MessageDigest.getInstance(MessageDigest.ALG_SHA, false);
                padded = Cipher.getInstance(Cipher.ALG_RSA_PKCS1, false);
                rsa = pair(KeyBuilder.TYPE_RSA_PUBLIC, KeyBuilder.TYPE_RSA_PRIVATE,
                    KeyBuilder.LENGTH_RSA_1024);
            }
        } catch (CryptoException unsupported) {
            ISOException.throwIt(ISO7816.SW_FUNC_NOT_SUPPORTED);
        }
        return rsa;
    }

    private KeyPair curve() {
        try {
            if (curve == null) {
                sha256 = MessageDigest.getInstance(MessageDigest.ALG_SHA_256, false);
                ecdsa = Signature.getInstance(Signature.ALG_ECDSA_SHA_256, false);
                curve = pair(KeyBuilder.TYPE_EC_FP_PUBLIC, KeyBuilder.TYPE_EC_FP_PRIVATE,
                    KeyBuilder.LENGTH_EC_FP_256);
            }
        } catch (CryptoException unsupported) {
            ISOException.throwIt(ISO7816.SW_FUNC_NOT_SUPPORTED);
        }
        return curve;
    }

    private static KeyPair pair(byte publicType, byte privateType, short bits) {
        return new KeyPair(
            (PublicKey) KeyBuilder.buildKey(publicType, bits, false),
            (PrivateKey) KeyBuilder.buildKey(privateType, bits, false));
    }
}
