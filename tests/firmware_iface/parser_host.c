/* The firmware's core on the host: requests on standard input, replies on standard output.
   As on native USB, what it sends waits for a flush. */
#include <stdio.h>
#include <stdlib.h>

#include "core.h"

enum { SWEEP_LATCHES = 5000 }; /* more than the longest period */

static int latches_left, unflushed;

void rislink_send(uint8_t byte) {
    putchar(byte);
    unflushed++;
}

void rislink_flush(void) { unflushed = 0; }

void rislink_shift(uint8_t *pattern, const uint8_t *toggle) {
    volatile uint8_t *each = pattern;
    for (int i = 0; i < RISLINK_PATTERN_BYTES; i++) each[i] ^= toggle ? toggle[i] : 0;
}

void rislink_latch(void) {}

void rislink_start_timer(uint32_t ticks) {
    (void)ticks;
    if (unflushed) exit(3); /* the host would never see PLAY's reply */
    latches_left = SWEEP_LATCHES;
}

bool rislink_await_latch(void) { return latches_left-- > 0; }

int main(void) {
    rislink_start();
    for (int byte; (byte = getchar()) != EOF;) rislink_receive((uint8_t)byte);
    return unflushed != 0;
}
