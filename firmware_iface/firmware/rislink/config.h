/* Your surface. The bench file's rows, columns, bits and baud must agree. */
#pragma once

#ifndef RISLINK_ROWS
#define RISLINK_ROWS 8
#endif
#ifndef RISLINK_COLUMNS
#define RISLINK_COLUMNS 8
#endif
#ifndef RISLINK_BITS
#define RISLINK_BITS 2
#endif
#ifndef RISLINK_BAUD
#define RISLINK_BAUD 500000
#endif
/* Give each of your boards its own number, 0 to 65535: the host then notices when two swap ports. */
#ifndef RISLINK_SERIAL
#define RISLINK_SERIAL 0
#endif

/* The microcontroller. These suit rislink.ino on a 16 MHz ATmega328P. */
#ifndef RISLINK_RAM_BYTES
#define RISLINK_RAM_BYTES 1800L /* for patterns; the rest holds the stack and received bytes */
#endif
#ifndef RISLINK_BUFFERED_SEND
#define RISLINK_BUFFERED_SEND 0 /* 1 on native USB: see rislink_flush in core.h */
#endif
#define RISLINK_TIMER_HZ 16000000UL
#define RISLINK_MIN_DWELL_TICKS (256UL + 18UL * RISLINK_PATTERN_BYTES)
#define RISLINK_TOGGLE_TICKS 160UL /* what each entry of a probe adds to the shortest dwell */
#define RISLINK_MAX_DWELL_TICKS (8UL * 65536UL)
