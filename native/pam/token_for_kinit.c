/*
 * kinit loads this library as a PKCS#11 module. It shows one token, with the certificate that has
 * just logged in, and asks the daemon for each signature. So kinit never has the PIN, and cannot
 * reach another card. These are the calls that MIT's pkinit_crypto_openssl.c makes.
 */
#include <p11-kit/pkcs11.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "bus.h"
#include "kerberos.h"

#define MAX_CERTIFICATE (16 << 10)
#define SIGN_TIMEOUT (40 * SECOND) /* the card may wait for a touch */
#pragma GCC diagnostic ignored "-Wunused-parameter"

static char grant[64 + 2 * MAX_CERTIFICATE];
static unsigned char certificate[sizeof grant / 2];
static size_t certificate_size;
static bool found_all;

static CK_RV initialize(void *arguments)
{
    ssize_t size = pread(GRANT_FD, grant, sizeof grant - 1, 0);
    char *space = size > 0 ? memchr(grant, ' ', (size_t)size) : NULL;
    if (!space)
        return CKR_GENERAL_ERROR;
    *space = 0;
    certificate_size = from_hex(space + 1, certificate);
    return CKR_OK;
}

static CK_RV get_slots(CK_BBOOL with_token, CK_SLOT_ID *slots, CK_ULONG *count)
{
    if (slots && *count)
        *slots = 1;
    *count = 1;
    return CKR_OK;
}

static CK_RV get_token(CK_SLOT_ID slot, CK_TOKEN_INFO *token)
{
    *token = (CK_TOKEN_INFO){.flags = CKF_TOKEN_INITIALIZED};
    memcpy(token->label, "handlerd                        ", sizeof token->label);
    return CKR_OK;
}

static CK_RV open_session(CK_SLOT_ID slot, CK_FLAGS flags, void *application, CK_NOTIFY notify,
                          CK_SESSION_HANDLE *session)
{
    *session = 1;
    return CKR_OK;
}

/* Each search finds one object, which stands for the certificate and for its key. */
static CK_RV start_search(CK_SESSION_HANDLE session, CK_ATTRIBUTE *wanted, CK_ULONG count)
{
    found_all = false;
    return CKR_OK;
}

static CK_RV search(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE *objects, CK_ULONG room,
                    CK_ULONG *count)
{
    if ((*count = room && !found_all))
        *objects = 1;
    found_all = true;
    return CKR_OK;
}

static CK_RV give(const void *value, size_t size, void *place, CK_ULONG *room)
{
    bool fits = *room >= size;
    if (place && fits)
        memcpy(place, value, size);
    *room = size;
    return fits || !place ? CKR_OK : CKR_BUFFER_TOO_SMALL;
}

static CK_RV get_attributes(CK_SESSION_HANDLE session, CK_OBJECT_HANDLE object,
                            CK_ATTRIBUTE *wanted, CK_ULONG count)
{
    const CK_KEY_TYPE rsa = CKK_RSA;
    CK_RV result = CKR_OK;
    for (CK_ATTRIBUTE *one = wanted; one < wanted + count && result == CKR_OK; one++) {
        if (one->type == CKA_VALUE)
            result = give(certificate, certificate_size, one->pValue, &one->ulValueLen);
        else if (one->type == CKA_ID)
            result = give("1", 1, one->pValue, &one->ulValueLen);
        else if (one->type == CKA_KEY_TYPE)
            result = give(&rsa, sizeof rsa, one->pValue, &one->ulValueLen);
        else
            result = CKR_ATTRIBUTE_TYPE_INVALID;
    }
    return result;
}

static CK_RV start_signing(CK_SESSION_HANDLE session, CK_MECHANISM *how, CK_OBJECT_HANDLE key)
{
    return how->mechanism == CKM_RSA_PKCS ? CKR_OK : CKR_MECHANISM_INVALID;
}

static CK_RV sign(CK_SESSION_HANDLE session, CK_BYTE *digest, CK_ULONG size, CK_BYTE *signature,
                  CK_ULONG *room)
{
    CLEANUP(sd_bus_close_unrefp) sd_bus *bus = open_bus();
    CLEANUP(sd_bus_message_unrefp) sd_bus_message *call = NULL, *reply = NULL;
    CLEANUP(sd_bus_error_free) sd_bus_error error = SD_BUS_ERROR_NULL;
    const void *value;
    size_t length;
    if (bus && sd_bus_message_new_method_call(bus, &call, NAME, PATH, NAME, "SignForTicket") >= 0 &&
        sd_bus_message_append(call, "s", grant) >= 0 &&
        sd_bus_message_append_array(call, 'y', digest, size) >= 0 &&
        sd_bus_call(bus, call, SIGN_TIMEOUT, &error, &reply) >= 0 &&
        sd_bus_message_read_array(reply, 'y', &value, &length) >= 0)
        return give(value, length, signature, room);
    fprintf(stderr, "The card has not signed: %s\n", error.message ? error.message : "no bus");
    return CKR_FUNCTION_FAILED;
}

static CK_RV end(CK_SESSION_HANDLE session)
{
    return CKR_OK;
}

static CK_RV finalize(void *reserved)
{
    return CKR_OK;
}

EXPORT CK_RV C_GetFunctionList(CK_FUNCTION_LIST **list)
{
    static CK_FUNCTION_LIST functions = {
        .version = {2, 40},
        .C_Initialize = initialize,
        .C_GetSlotList = get_slots,
        .C_GetTokenInfo = get_token,
        .C_OpenSession = open_session,
        .C_FindObjectsInit = start_search,
        .C_FindObjects = search,
        .C_FindObjectsFinal = end,
        .C_GetAttributeValue = get_attributes,
        .C_SignInit = start_signing,
        .C_Sign = sign,
        .C_CloseSession = end,
        .C_Finalize = finalize,
    };
    *list = &functions;
    return CKR_OK;
}
