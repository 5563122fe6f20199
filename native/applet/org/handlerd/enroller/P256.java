package org.handlerd.enroller;

import javacard.security.ECKey;

/** The curve P-256. Java Card has no named curves, so each key is given its parameters. */
final class P256 {
    private static final byte[] PRIME = {
        -1, -1, -1, -1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0,
        0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1,
    };
    private static final byte[] A = {
        -1, -1, -1, -1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0,
        0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -1, -4,
    };
    private static final byte[] B = {
        90, -58, 53, -40, -86, 58, -109, -25, -77, -21, -67, 85, 118, -104, -122, -68,
        101, 29, 6, -80, -52, 83, -80, -10, 59, -50, 60, 62, 39, -46, 96, 75,
    };
    private static final byte[] GENERATOR = {
        4, 107, 23, -47, -14, -31, 44, 66, 71, -8, -68, -26, -27, 99, -92, 64,
        -14, 119, 3, 125, -127, 45, -21, 51, -96, -12, -95, 57, 69, -40, -104, -62,
        -106, 79, -29, 66, -30, -2, 26, 127, -101, -114, -25, -21, 74, 124, 15, -98,
        22, 43, -50, 51, 87, 107, 49, 94, -50, -53, -74, 64, 104, 55, -65, 81,
        -11,
    };
    private static final byte[] ORDER = {
        -1, -1, -1, -1, 0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1,
        -68, -26, -6, -83, -89, 23, -98, -124, -13, -71, -54, -62, -4, 99, 37, 81,
    };

    private P256() {
    }

    static void describe(ECKey key) {
        key.setFieldFP(PRIME, (short) 0, (short) PRIME.length);
        key.setA(A, (short) 0, (short) A.length);
        key.setB(B, (short) 0, (short) B.length);
        key.setG(GENERATOR, (short) 0, (short) GENERATOR.length);
        key.setR(ORDER, (short) 0, (short) ORDER.length);
        key.setK((short) 1);
    }
}
