#include "core.h"

#include <stddef.h>
#include <string.h>

#define VERSION 1
#define SIZE RISLINK_PATTERN_BYTES
#define MAX_PAYLOAD ((2 * SIZE > 192 ? 2 * SIZE : 192) + 1)
#define MIN_MASKS 3
/* Besides the masks, memory holds a frame, two slots, the shown pattern, the reference and the marker. */
#define MASKS_THAT_FIT ((RISLINK_RAM_BYTES - MAX_PAYLOAD) / SIZE - 5)
#define MAX_MASKS (MASKS_THAT_FIT < MIN_MASKS ? 0 : MASKS_THAT_FIT > 12 ? 12 : MASKS_THAT_FIT)
#define PLANES (MAX_MASKS ? MAX_MASKS + 2 : 0)
/* The list of probes has the memory that is left. */
#define ENTRIES_THAT_FIT ((RISLINK_RAM_BYTES - MAX_PAYLOAD - (3 + PLANES) * SIZE) / 2)
#define MAX_ENTRIES (ENTRIES_THAT_FIT > 1024 ? 1024 : ENTRIES_THAT_FIT)

#if RISLINK_ROWS < 1 || RISLINK_COLUMNS < 1 || RISLINK_BITS < 1 || RISLINK_BITS > 8
#error "config.h: rows and columns must be at least 1, and bits 1 to 8"
#elif MAX_PAYLOAD + 3 * SIZE > RISLINK_RAM_BYTES
#error "config.h: the patterns of this surface do not fit the RAM; an ATmega328P holds rows x columns x bits up to 2872"
#endif

enum { HELLO = 1, SHOW, LOAD, SELECT, READ, STORE, PLAY, LIST, PROBE };
enum { OK = 0x80, REBOOTED, UNKNOWN_COMMAND, BAD_ARGUMENT };
enum { CODE_AT = 2, PAYLOAD_AT = 3, CRC_BYTES = 2 };
enum { SHOWN = 2, REFERENCE, MARKER, FIRST_MASK }; /* places in `patterns`, after the two slots */
enum { BLOCK_ROWS = 8, HEADER = 0xCB };            /* lowest bit first: 1 is the marker, 0 the reference */
enum { CRC_RESIDUE = 0x1D0F, FULL_BLOCK = 0xFF };
/* An entry of the list of probes is the number of an output to toggle, with this flag if it is its probe's last. */
#define LAST_ENTRY 0x8000u

static uint8_t patterns[(REFERENCE + PLANES) * SIZE];
static uint8_t frame[PAYLOAD_AT + MAX_PAYLOAD + CRC_BYTES]; /* the request, then the reply */
#define ROW (frame + PAYLOAD_AT + CRC_BYTES)                /* a sweep's row borrows what PLAY's reply leaves free */
static uint16_t entries[MAX_ENTRIES ? MAX_ENTRIES : 1];
static bool greeted;

static struct {
    uint16_t length, crc;
    uint8_t block_left;
    bool zero_due, overflowed;
} rx;

static uint8_t *pattern(uint8_t place) { return patterns + place * (uint16_t)SIZE; }

/* Polynomial 0x1021, a byte at a time, in shifts that are quick on 8 bits. */
static uint16_t crc_step(uint16_t crc, uint8_t byte) {
    uint8_t x = (uint8_t)(crc >> 8) ^ byte;
    x ^= x >> 4;
    uint8_t high = (uint8_t)crc ^ (uint8_t)(x << 4) ^ (uint8_t)(x >> 3);
    return (uint16_t)((uint16_t)high << 8 | (uint8_t)(x ^ x << 5));
}

static void begin_frame(void) {
    memset(&rx, 0, sizeof rx);
    rx.crc = 0xFFFF;
}

static void append(uint8_t byte) {
    if (rx.length == sizeof frame) {
        rx.overflowed = true;
        return;
    }
    frame[rx.length++] = byte;
    rx.crc = crc_step(rx.crc, byte);
}

/* Sends `frame` with its sequence number unchanged. */
static void reply(uint8_t status, uint16_t payload_bytes) {
    uint8_t *end = frame + PAYLOAD_AT + payload_bytes;
    uint16_t crc = 0xFFFF;
    frame[CODE_AT] = status;
    rislink_send(0);
    for (const uint8_t *at = frame; at < end; at++) crc = crc_step(crc, *at);
    *end++ = (uint8_t) ~(crc >> 8);
    *end++ = (uint8_t)~crc;
    for (const uint8_t *at = frame;;) {
        uint8_t code = 1;
        while (code < FULL_BLOCK && at + code - 1 < end && at[code - 1]) code++;
        rislink_send(code);
        for (uint8_t left = code - 1; left; left--) rislink_send(*at++);
        if (at == end) break;
        if (code < FULL_BLOCK) at++;
    }
    rislink_send(0);
#if RISLINK_BUFFERED_SEND
    rislink_flush();
#endif
}

static void latch(uint8_t place) {
    rislink_shift(pattern(place), NULL);
    rislink_latch();
}

static void show(const uint8_t *source) {
    memcpy(pattern(SHOWN), source, SIZE);
    latch(SHOWN);
    reply(OK, 0);
}

static uint8_t *put(uint8_t *at, uint32_t value, uint8_t bytes) {
    for (; bytes; bytes--, value >>= 8) *at++ = (uint8_t)value;
    return at;
}

static uint16_t get16(const uint8_t *at) { return (uint16_t)(at[0] | (uint16_t)at[1] << 8); }

static uint32_t get32(const uint8_t *at) { return get16(at) | (uint32_t)get16(at + 2) << 16; }

static void hello(void) {
    uint8_t *at = put(frame + PAYLOAD_AT, VERSION, 1);
    at = put(at, RISLINK_ROWS, 2);
    at = put(at, RISLINK_COLUMNS, 2);
    at = put(at, RISLINK_BITS, 1);
    at = put(at, RISLINK_SERIAL, 2);
    at = put(at, MAX_PAYLOAD, 2);
    at = put(at, MAX_MASKS, 1);
    at = put(at, RISLINK_TIMER_HZ, 4);
    at = put(at, RISLINK_MIN_DWELL_TICKS, 4);
    at = put(at, RISLINK_MAX_DWELL_TICKS, 4);
    greeted = true;
    reply(OK, (uint16_t)(at - frame - PAYLOAD_AT));
}

static bool step(uint8_t *next, const uint8_t *toggle) {
    rislink_shift(next, toggle);
    return rislink_await_latch();
}

/* Each row differs from the last by one mask: that of the lowest set bit of its number. For row 0 that is the top
   mask, which closes the Gray code's cycle. The period's first reference is latched already. */
static void sweep(uint16_t rows, const uint8_t *top, uint32_t ticks) {
    uint8_t *reference = pattern(REFERENCE), *marker = pattern(MARKER);
    rislink_start_timer(ticks);
    do {
        for (uint8_t header = HEADER, left = BLOCK_ROWS; left; header >>= 1, left--)
            if (!step(header & 1 ? marker : reference, NULL)) return;
        for (uint16_t row = 0; row < rows; row++) {
            if (row % BLOCK_ROWS == 0 && !step(reference, NULL)) return;
            const uint8_t *mask = row ? pattern(FIRST_MASK) : top;
            for (uint16_t rest = row; rest && !(rest & 1); rest >>= 1) mask += SIZE;
            if (!step(ROW, mask)) return;
        }
    } while (step(reference, NULL));
}

static bool play(const uint8_t *request) {
    uint8_t masks = request[0];
    uint32_t ticks = get32(request + 1);
    if (!MAX_MASKS || masks < MIN_MASKS || masks > MAX_MASKS) return false;
    if (ticks < RISLINK_MIN_DWELL_TICKS || ticks > RISLINK_MAX_DWELL_TICKS) return false;
    uint8_t *top = pattern(FIRST_MASK + masks - 1);
    memcpy(ROW, pattern(REFERENCE), SIZE);
    rislink_shift(ROW, top); /* the last row, from which row 0 follows */
    latch(REFERENCE);
    reply(OK, 0);
    sweep((uint16_t)(1u << masks), top, ticks);
    latch(SHOWN);
    return true;
}

static bool store_entries(uint8_t *request, uint16_t count) {
    uint16_t first = get16(request);
    if (first > MAX_ENTRIES || count > MAX_ENTRIES - first) return false;
    for (uint16_t index = 0; index < count; index++) entries[first + index] = get16(request + 2 + 2 * index);
    put(put(request, MAX_ENTRIES, 2), RISLINK_TOGGLE_TICKS, 2);
    reply(OK, 4);
    return true;
}

/* Toggles one probe's outputs in the row, and returns the next probe. An output that the chain lacks is left out. */
static const uint16_t *toggle_probe(const uint16_t *entry) {
    static const uint8_t BITS[] = {1, 2, 4, 8, 16, 32, 64, 128};
    for (;;) {
        uint16_t output = *entry & ~LAST_ENTRY;
        if (output < 8 * SIZE) ROW[output >> 3] ^= BITS[output & 7];
        if (*entry++ & LAST_ENTRY) return entry;
    }
}

/* Shows each probe in turn, round and round, until a byte comes. Toggling a probe again takes it back. */
static void repeat_probes(const uint16_t *end, uint32_t ticks) {
    rislink_start_timer(ticks);
    for (const uint16_t *entry = entries;;) {
        const uint16_t *next = toggle_probe(entry);
        if (!step(ROW, NULL)) return;
        toggle_probe(entry);
        entry = next == end ? entries : next;
    }
}

static bool probe(const uint8_t *request) {
    uint16_t count = get16(request), length = 0, longest = 0;
    uint32_t ticks = get32(request + 2);
    if (!count || count > MAX_ENTRIES || !(entries[count - 1] & LAST_ENTRY)) return false;
    for (uint16_t index = 0; index < count; index++) {
        if (++length > longest) longest = length;
        if (entries[index] & LAST_ENTRY) length = 0;
    }
    if (ticks < RISLINK_MIN_DWELL_TICKS + longest * RISLINK_TOGGLE_TICKS || ticks > RISLINK_MAX_DWELL_TICKS)
        return false;
    memcpy(ROW, pattern(SHOWN), SIZE);
    reply(OK, 0);
    repeat_probes(entries + count, ticks);
    latch(SHOWN);
    return true;
}

/* False if the arguments are wrong; otherwise it has replied. */
static bool execute(uint8_t command, uint8_t *payload, uint16_t length) {
    switch (command) {
    case SHOW:
        if (length != SIZE) return false;
        show(payload);
        return true;
    case LOAD:
        if (length != 2 * SIZE) return false;
        memcpy(patterns, payload, 2 * SIZE);
        show(pattern(0));
        return true;
    case SELECT:
        if (length != 1 || payload[0] >= SHOWN) return false;
        show(pattern(payload[0]));
        return true;
    case READ:
        if (length != 1 || payload[0] > SHOWN) return false;
        memcpy(payload, pattern(payload[0]), SIZE);
        reply(OK, SIZE);
        return true;
    case STORE:
        if (length < 2 || (length - 1u) % (uint16_t)SIZE || payload[0] + (length - 1u) / (uint16_t)SIZE > PLANES)
            return false;
        memcpy(pattern(REFERENCE + payload[0]), payload + 1, length - 1u);
        reply(OK, 0);
        return true;
    case PLAY:
        return length == 5 && play(payload);
    case LIST:
        return length >= 2 && length % 2 == 0 && store_entries(payload, length / 2 - 1);
    case PROBE:
        return length == 6 && probe(payload);
    default:
        reply(UNKNOWN_COMMAND, 0);
        return true;
    }
}

static void end_frame(void) {
    bool whole = !rx.overflowed && !rx.block_left && rx.length >= PAYLOAD_AT + CRC_BYTES && rx.crc == CRC_RESIDUE;
    uint8_t command = frame[CODE_AT];
    if (!whole || command >= OK) return;
    if (command == HELLO)
        hello();
    else if (!greeted)
        reply(REBOOTED, 0);
    else if (!execute(command, frame + PAYLOAD_AT, rx.length - PAYLOAD_AT - CRC_BYTES))
        reply(BAD_ARGUMENT, 0);
}

void rislink_start(void) {
    begin_frame();
    latch(SHOWN);
}

void rislink_receive(uint8_t byte) {
    if (!byte) {
        end_frame();
        begin_frame();
    } else if (rx.block_left) {
        rx.block_left--;
        append(byte);
    } else {
        if (rx.zero_due) append(0);
        rx.block_left = byte - 1;
        rx.zero_due = byte < FULL_BLOCK;
    }
}
