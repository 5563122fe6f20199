/* pcscd's driver for a card in a remote token: the bt_ifd of NIST IR 7206. See docs/token.md. */
#include "link.h"
#include "wire.h"

#include <string.h>

#pragma GCC visibility push(default)
#include <ifdhandler.h>
#pragma GCC visibility pop
#include <reader.h>

#define MAX_READERS 16
#define OLD_VERIFY_PIN SCARD_CTL_CODE(2) /* that of NIST IR 7206, which has no code on the wire */
#define READER_SECONDS 5
#define CARD_SECONDS 60 /* a card may be making a key, or waiting for a touch */
#define PINPAD_SECONDS 120

static struct reader {
    struct link *link;
    UCHAR atr[MAX_ATR_SIZE];
    size_t atr_size;
} readers[MAX_READERS];

static struct reader *reader_of(DWORD lun)
{
    return &readers[(lun >> 16) % MAX_READERS];
}

static RESPONSECODE forward(DWORD lun, struct call call, DWORD *answered)
{
    RESPONSECODE result = link_call(reader_of(lun)->link, &call);
    if (answered)
        *answered = call.answered;
    return result;
}

static RESPONSECODE wait_for_event(DWORD lun, int milliseconds)
{
    link_wait(reader_of(lun)->link, milliseconds);
    return IFD_SUCCESS;
}

static RESPONSECODE stop_waiting(DWORD lun)
{
    link_wake(reader_of(lun)->link);
    return IFD_SUCCESS;
}

static RESPONSECODE give(const void *value, size_t size, PDWORD length, PUCHAR buffer)
{
    if (*length < size)
        return IFD_ERROR_INSUFFICIENT_BUFFER;
    memcpy(buffer, value, *length = size);
    return IFD_SUCCESS;
}

RESPONSECODE IFDHCreateChannelByName(DWORD lun, LPSTR name)
{
    *reader_of(lun) = (struct reader){.link = link_open(name)};
    return reader_of(lun)->link ? IFD_SUCCESS : IFD_COMMUNICATION_ERROR;
}

RESPONSECODE IFDHCreateChannel(DWORD lun, DWORD channel)
{
    (void)lun, (void)channel;
    return IFD_COMMUNICATION_ERROR; /* only a DEVICENAME says where the token is */
}

RESPONSECODE IFDHCloseChannel(DWORD lun)
{
    if (reader_of(lun)->link)
        link_close(reader_of(lun)->link);
    reader_of(lun)->link = NULL;
    return IFD_SUCCESS;
}

RESPONSECODE IFDHGetCapabilities(DWORD lun, DWORD tag, PDWORD length, PUCHAR value)
{
    RESPONSECODE (*wait)(DWORD, int) = wait_for_event, (*stop)(DWORD) = stop_waiting;
    switch (tag) {
    case TAG_IFD_ATR:
    case SCARD_ATTR_ATR_STRING:
        return give(reader_of(lun)->atr, reader_of(lun)->atr_size, length, value);
    case TAG_IFD_SIMULTANEOUS_ACCESS:
        return give(&(UCHAR){MAX_READERS}, 1, length, value);
    case TAG_IFD_THREAD_SAFE:
    case TAG_IFD_SLOTS_NUMBER:
        return give(&(UCHAR){1}, 1, length, value);
    case TAG_IFD_POLLING_THREAD_WITH_TIMEOUT:
        return give(&wait, sizeof wait, length, value);
    case TAG_IFD_STOP_POLLING_THREAD:
        return give(&stop, sizeof stop, length, value);
    }
    if (tag <= 0xFFFF) /* pcscd's own, some of which it would call as functions */
        return IFD_ERROR_TAG;
    return forward(lun, (struct call){WIRE_GET_CAPABILITIES, "DD", {tag, *length},
                                      .seconds = READER_SECONDS, .answer = value, .room = *length},
                   length);
}

RESPONSECODE IFDHSetCapabilities(DWORD lun, DWORD tag, DWORD length, PUCHAR value)
{
    return forward(lun, (struct call){WIRE_SET_CAPABILITIES, "DV", {tag}, value, length,
                                      .seconds = READER_SECONDS},
                   NULL);
}

RESPONSECODE IFDHSetProtocolParameters(DWORD lun, DWORD protocol, UCHAR flags, UCHAR pts1,
                                       UCHAR pts2, UCHAR pts3)
{
    return forward(lun, (struct call){WIRE_SET_PROTOCOL, "DBBBB",
                                      {protocol, flags, pts1, pts2, pts3}, .needs_card = true,
                                      .seconds = READER_SECONDS},
                   NULL);
}

RESPONSECODE IFDHPowerICC(DWORD lun, DWORD action, PUCHAR atr, PDWORD length)
{
    struct reader *reader = reader_of(lun);
    RESPONSECODE result =
        forward(lun, (struct call){WIRE_POWER, "DD", {action, MAX_ATR_SIZE}, .needs_card = true,
                                   .seconds = READER_SECONDS, .answer = reader->atr,
                                   .room = MAX_ATR_SIZE},
                length);
    memcpy(atr, reader->atr, reader->atr_size = *length);
    return result;
}

RESPONSECODE IFDHTransmitToICC(DWORD lun, SCARD_IO_HEADER header, PUCHAR command, DWORD size,
                               PUCHAR answer, PDWORD length, PSCARD_IO_HEADER answer_header)
{
    if (answer_header)
        *answer_header = header;
    return forward(lun, (struct call){WIRE_TRANSMIT, "DDVD",
                                      {header.Protocol, header.Length, *length}, command, size,
                                      true, CARD_SECONDS, answer, .room = *length},
                   length);
}

RESPONSECODE IFDHControl(DWORD lun, DWORD code, PUCHAR command, DWORD size, PUCHAR answer,
                         DWORD room, LPDWORD length)
{
    struct call call = {WIRE_CONTROL, "DVD", {code, room}, command, size,
                        .seconds = PINPAD_SECONDS, .answer = answer, .room = room};
    if (code == OLD_VERIFY_PIN)
        call.function = WIRE_OLD_CONTROL, call.layout = "VD", call.numbers[0] = room;
    else if (code == CM_IOCTL_GET_FEATURE_REQUEST)
        call.seconds = READER_SECONDS;
    return forward(lun, call, length);
}

RESPONSECODE IFDHICCPresence(DWORD lun)
{
    return link_has_card(reader_of(lun)->link) ? IFD_ICC_PRESENT : IFD_ICC_NOT_PRESENT;
}
