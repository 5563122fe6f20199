package org.handlerd.enroller;

import javacard.framework.APDU;
import javacard.framework.Applet;
import javacard.framework.ISO7816;
import javacard.framework.ISOException;
import javacard.framework.JCSystem;
import javacard.framework.OwnerPIN;
import javacard.framework.Util;
import javacard.security.RandomData;
import org.globalplatform.GPSystem;
import org.globalplatform.SecureChannel;

/** The Enroller applet of NIST IR 7206, appendix A. docs/applet.md lists its commands. */
public final class Enroller extends Applet {
    private static final byte CLA = (byte) 0x90;
    private static final byte SECURED = 0x04;

    private static final byte GENERATE_KEY_PAIR = 0x10;
    private static final byte SET_PRIVATE_KEY = 0x20;
    private static final byte SET_PUBLIC_KEY = 0x22;
    private static final byte GET_PUBLIC_KEY = 0x26;
    private static final byte SET_CERTIFICATE_LENGTH = 0x28;
    private static final byte SET_CERTIFICATE_DATA = 0x2A;
    private static final byte GET_CERTIFICATE_LENGTH = 0x2C;
    private static final byte GET_CERTIFICATE_DATA = 0x2E;
    private static final byte SET_USER_ID = 0x30;
    private static final byte VERIFY_PIN = 0x32;
    private static final byte SET_PIN = 0x34;
    private static final byte SIGN_CHALLENGE = 0x38;
    private static final byte SIGN_REQUEST = 0x3A;
    private static final byte INITIALIZE_UPDATE = 0x50;
    private static final byte EXTERNAL_AUTHENTICATE = (byte) 0x82;
    private static final byte[] KNOWN = {
        GENERATE_KEY_PAIR, SET_PRIVATE_KEY, SET_PUBLIC_KEY, GET_PUBLIC_KEY, SET_CERTIFICATE_LENGTH,
        SET_CERTIFICATE_DATA, GET_CERTIFICATE_LENGTH, GET_CERTIFICATE_DATA, SET_USER_ID, VERIFY_PIN,
        SET_PIN, SIGN_CHALLENGE, SIGN_REQUEST,
    };

    private static final short SW_TRIES_LEFT = 0x63C0;
    private static final short SW_BLOCK_TOO_LONG = 0x63D2;
    private static final short NOT_READY = ISO7816.SW_CONDITIONS_NOT_SATISFIED;

    private static final short DATA = ISO7816.OFFSET_CDATA;
    private static final short BLOCK = 0x80;
    private static final short RANDOM_SIZE = 16;
    private static final short MAX_CERTIFICATE = 4096;
    private static final short MAX_USER_ID = 100;
    private static final byte MAX_PIN = 8;

    private final OwnerPIN pin = new OwnerPIN((byte) 3, MAX_PIN);
    private final CardKey key = new CardKey();
    private final RandomData random = RandomData.getInstance(RandomData.ALG_SECURE_RANDOM);
    private final byte[] certificate = new byte[MAX_CERTIFICATE];
    private final byte[] userId = new byte[MAX_USER_ID];
    private final byte[] cardRandom =
        JCSystem.makeTransientByteArray(RANDOM_SIZE, JCSystem.CLEAR_ON_DESELECT);
    private final boolean[] keyIsNew =
        JCSystem.makeTransientBooleanArray((short) 1, JCSystem.CLEAR_ON_DESELECT);
    private boolean hasPin;
    private short certificateSize = -1;
    private short certificateStored;
    private short userIdSize;

    public static void install(byte[] parameters, short offset, byte length) {
        new Enroller().register(parameters, (short) (offset + 1), parameters[offset]);
    }

    public boolean select() {
        closeChannel();
        return true;
    }

    public void deselect() {
        closeChannel();
    }

    public void process(APDU apdu) {
        if (selectingApplet()) {
            return;
        }
        byte[] buffer = apdu.getBuffer();
        byte instruction = buffer[ISO7816.OFFSET_INS];
        if (instruction == INITIALIZE_UPDATE || instruction == EXTERNAL_AUTHENTICATE) {
            shakeHands(apdu, instruction);
            return;
        }
        require((byte) (buffer[ISO7816.OFFSET_CLA] & ~SECURED) == CLA,
            ISO7816.SW_CLA_NOT_SUPPORTED);
        short size = receive(apdu, instruction);
        require(isKnown(instruction), ISO7816.SW_INS_NOT_SUPPORTED);
        if (!hasPin) {
            require(instruction == SET_PIN, NOT_READY);
        } else {
            require(pin.getTriesRemaining() > 0, ISO7816.SW_COMMAND_NOT_ALLOWED);
            require(instruction == VERIFY_PIN || pin.isValidated(), NOT_READY);
        }
        short answer = perform(instruction, buffer, size);
        if (answer > 0) {
            apdu.setOutgoingAndSend((short) 0, answer);
        }
    }

    /** Leaves the answer at the start of the buffer, and returns its length. */
    private short perform(byte instruction, byte[] buffer, short size) {
        byte p1 = buffer[ISO7816.OFFSET_P1];
        byte p2 = buffer[ISO7816.OFFSET_P2];
        switch (instruction) {
        case GENERATE_KEY_PAIR:
            key.generate(p1);
            keyIsNew[0] = true;
            break;
        case SET_PRIVATE_KEY:
            key.setPrivate(p2, buffer, DATA, size);
            break;
        case SET_PUBLIC_KEY:
            key.setPublic(p2, buffer, DATA, size);
            break;
        case GET_PUBLIC_KEY:
            return counted(buffer, (short) 0, key.getPublic(p2, buffer, (short) 1));
        case SET_CERTIFICATE_LENGTH:
            setCertificateLength(buffer, size);
            break;
        case SET_CERTIFICATE_DATA:
            require(certificateSize >= 0, NOT_READY);
            require(size <= BLOCK && size <= (short) (certificateSize - certificateStored),
                SW_BLOCK_TOO_LONG);
            certificateStored = Util.arrayCopy(buffer, DATA, certificate, certificateStored, size);
            break;
        case GET_CERTIFICATE_LENGTH:
            require(certificateSize >= 0, NOT_READY);
            return Util.setShort(buffer, (short) 0, certificateSize);
        case GET_CERTIFICATE_DATA:
            return getCertificateData(buffer, Util.makeShort(p1, p2), size);
        case SET_USER_ID:
            require(size <= MAX_USER_ID, ISO7816.SW_WRONG_LENGTH);
            userIdSize = 0;
            userIdSize = Util.arrayCopy(buffer, DATA, userId, (short) 0, size);
            break;
        case VERIFY_PIN:
            // One that is too long is a wrong one, and costs a try like any other.
            if (!pin.check(buffer, DATA, size > MAX_PIN ? 0 : (byte) size)) {
                ISOException.throwIt((short) (SW_TRIES_LEFT | pin.getTriesRemaining()));
            }
            break;
        case SET_PIN:
            require(size >= 4 && size <= MAX_PIN, ISO7816.SW_WRONG_LENGTH);
            JCSystem.beginTransaction();
            pin.update(buffer, DATA, (byte) size);
            hasPin = true;
            JCSystem.commitTransaction();
            pin.reset();
            break;
        case SIGN_CHALLENGE:
            return signChallenge(buffer, p1, size);
        case SIGN_REQUEST:
            return signRequest(buffer, size);
        default:
            ISOException.throwIt(ISO7816.SW_INS_NOT_SUPPORTED);
        }
        return 0;
    }

    private void shakeHands(APDU apdu, byte instruction) {
        SecureChannel channel = GPSystem.getSecureChannel();
        if (channel.getSecurityLevel() != SecureChannel.NO_SECURITY_LEVEL) {
            closeChannel();
        }
        if (instruction == EXTERNAL_AUTHENTICATE) { // the levels that protect responses are not ours
            byte level = apdu.getBuffer()[ISO7816.OFFSET_P1];
            require(level == 0 || level == 1 || level == 3, ISO7816.SW_INCORRECT_P1P2);
        }
        short size = channel.processSecurity(apdu);
        if (size > 0) {
            apdu.setOutgoingAndSend(DATA, size);
        }
    }

    /** Leaves the plain data in the buffer, and returns its length. */
    private short receive(APDU apdu, byte instruction) {
        byte[] buffer = apdu.getBuffer();
        SecureChannel channel = GPSystem.getSecureChannel();
        boolean secured = (buffer[ISO7816.OFFSET_CLA] & SECURED) != 0;
        if (secured != ((channel.getSecurityLevel() & SecureChannel.C_MAC) != 0)) {
            if (channel.getSecurityLevel() != SecureChannel.NO_SECURITY_LEVEL) {
                closeChannel();
            }
            ISOException.throwIt(NOT_READY);
        }
        if (!secured && (instruction == GET_PUBLIC_KEY || instruction == GET_CERTIFICATE_LENGTH)) {
            return 0; // under T=0, their length byte is that of the answer
        }
        short size = apdu.setIncomingAndReceive();
        while (size < apdu.getIncomingLength()) {
            size += apdu.receiveBytes((short) (DATA + size));
        }
        if (secured) {
            try {
                size = (short) (channel.unwrap(buffer, (short) 0, (short) (DATA + size)) - DATA);
            } catch (RuntimeException refused) {
                closeChannel();
                ISOException.throwIt(NOT_READY);
            }
        }
        return size;
    }

    /** The PIN goes with the channel that it may have come through. */
    private void closeChannel() {
        GPSystem.getSecureChannel().resetSecurity();
        pin.reset();
        keyIsNew[0] = false;
    }

    private void setCertificateLength(byte[] buffer, short size) {
        require(size == 2, ISO7816.SW_WRONG_LENGTH);
        short wanted = Util.getShort(buffer, DATA);
        require(wanted >= 0 && wanted <= MAX_CERTIFICATE, ISO7816.SW_FILE_FULL);
        certificateStored = 0;
        certificateSize = wanted;
        Util.arrayFillNonAtomic(certificate, (short) 0, wanted, (byte) 0);
    }

    private short getCertificateData(byte[] buffer, short offset, short size) {
        require(certificateStored > 0, NOT_READY);
        require(size == 1, ISO7816.SW_WRONG_LENGTH);
        require(offset >= 0 && offset < certificateSize, ISO7816.SW_INCORRECT_P1P2);
        short wanted = least((short) (buffer[DATA] & 0xFF), BLOCK);
        wanted = least(wanted, (short) (certificateSize - offset));
        return Util.arrayCopyNonAtomic(certificate, offset, buffer, (short) 0, wanted);
    }

    /** The answer is n, then A, the signature and, in the simple form, the user id, each counted. */
    private short signChallenge(byte[] buffer, byte form, short size) {
        require(form == 0 || form == 1, ISO7816.SW_INCORRECT_P1P2);
        short idSize = form == 0 ? userIdSize : 0;
        require(key.canSign() && (form == 1 || idSize > 0), NOT_READY);
        require(size > 0, ISO7816.SW_WRONG_LENGTH);
        random.generateData(cardRandom, (short) 0, RANDOM_SIZE);
        key.beginMessage();
        key.append(userId, (short) 0, idSize);
        key.append(cardRandom, (short) 0, RANDOM_SIZE);
        key.append(buffer, DATA, size);

        Util.arrayCopyNonAtomic(cardRandom, (short) 0, buffer, (short) 2, RANDOM_SIZE);
        short end = counted(buffer, (short) 1, RANDOM_SIZE);
        end = counted(buffer, end, key.signMessage(buffer, (short) (end + 1)));
        if (form == 0) {
            Util.arrayCopyNonAtomic(userId, (short) 0, buffer, (short) (end + 1), idSize);
            end = counted(buffer, end, idSize);
        }
        return counted(buffer, (short) 0, (short) (end - 1));
    }

    /** Once only, for a key just made: otherwise the host could choose all that is signed. */
    private short signRequest(byte[] buffer, short size) {
        require(keyIsNew[0] && key.isCurve(), NOT_READY);
        require(size == CardKey.DIGEST_SIZE, ISO7816.SW_WRONG_LENGTH);
        keyIsNew[0] = false;
        return counted(buffer, (short) 0, key.signDigest(buffer, DATA, (short) 1));
    }

    /** Puts the length byte before a field that is in place, and returns where the field ends. */
    private static short counted(byte[] buffer, short offset, short size) {
        buffer[offset] = (byte) size;
        return (short) (offset + 1 + size);
    }

    private static boolean isKnown(byte instruction) {
        for (short i = 0; i < (short) KNOWN.length; i++) {
            if (KNOWN[i] == instruction) {
                return true;
            }
        }
        return false;
    }

    private static short least(short a, short b) {
        return a < b ? a : b;
    }

    static void require(boolean condition, short status) {
        if (!condition) {
            ISOException.throwIt(status);
        }
    }
}
