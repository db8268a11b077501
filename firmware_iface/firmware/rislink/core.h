/* The rislink protocol (docs/rislink.md) in portable C99, with no heap and no hardware. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "config.h"

#define RISLINK_PATTERN_BYTES ((1L * RISLINK_ROWS * RISLINK_COLUMNS * RISLINK_BITS + 7) / 8)

#ifdef __cplusplus
extern "C" {
#endif

/* Call once. Latches state 0 in every element. */
void rislink_start(void);
/* Call with each received byte, outside interrupts. After PLAY or PROBE it returns only when the next byte comes. */
void rislink_receive(uint8_t byte);

/* A port to another microcontroller provides the following five. */

void rislink_send(uint8_t byte);
/* XOR `toggle`, unless it is NULL, into `pattern`, and shift the result out, last byte and highest bit first. */
void rislink_shift(uint8_t *pattern, const uint8_t *toggle);
void rislink_latch(void);
/* Discard received bytes, then latch every `ticks`, starting one dwell from now. */
void rislink_start_timer(uint32_t ticks);
/* Wait for the timer's next latch. Once any byte has been received, stop the timer and return false. */
bool rislink_await_latch(void);

#if RISLINK_BUFFERED_SEND
/* And this, if sent bytes wait in a buffer, as on native USB: return once the reply will reach the host with no
   further call. After PLAY's reply the core does not return to the main loop until the sweep has ended. */
void rislink_flush(void);
#endif

#ifdef __cplusplus
}
#endif
