// rislink on an Arduino Uno or Nano, for a chain of 74HC595 shift registers. Set your surface in config.h.
//
//   D11 -> SER of the first register      D13 -> every SRCLK      D10 -> every RCLK, with 10 kilohms to ground
//
// Timer 1 drives D10 itself during a sweep, so no instruction's timing moves a latch. Serial and millis() are not
// available: their interrupts would take the time that the next pattern needs.

#include "core.h"

#if !(defined(__AVR_ATmega328P__) || defined(__AVR_ATmega328__)) || F_CPU != RISLINK_TIMER_HZ
#error "This sketch is for a 16 MHz ATmega328P. For another board, provide the five functions that core.h lists."
#endif

// The USB bridge of a genuine Uno makes 57600 without the UART's double speed, which comes to 58824. So do we: the
// nearer 57143 would be 2.9% from it.
#define CYCLES_PER_BIT (RISLINK_BAUD == 57600 ? 16 : 8)
#define BAUD_DIVISOR ((2 * F_CPU / CYCLES_PER_BIT / RISLINK_BAUD + 1) / 2)
#define TRUE_BAUD (F_CPU / CYCLES_PER_BIT / BAUD_DIVISOR)
#if RISLINK_BAUD < 1200 || RISLINK_BAUD > 500000 || TRUE_BAUD > RISLINK_BAUD * 1025 / 1000 || \
    TRUE_BAUD < RISLINK_BAUD * 975 / 1000
#error "config.h: this chip cannot keep this baud rate; use 9600, 57600, 115200, 250000 or 500000"
#endif

static const uint8_t LATCH_PIN = _BV(PB2), DATA_PIN = _BV(PB3), CLOCK_PIN = _BV(PB5);

static volatile uint8_t received[64], head, tail;

// Stopping the timer first means that a shift which this interrupt delays is never latched half done.
ISR(USART_RX_vect) {
    TCCR1B = 0;
    uint8_t at = head;
    received[at] = UDR0;
    head = (at + 1) % sizeof received;
}

void rislink_send(uint8_t byte) {
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = byte;
}

// At 8 MHz a byte leaves in 16 cycles and the next may be written after 18. Counting them is quicker than polling.
void rislink_shift(uint8_t *pattern, const uint8_t *toggle) {
    uint8_t enable = toggle ? 0xFF : 0, byte;
    uint16_t left = RISLINK_PATTERN_BYTES;
    pattern += left;
    toggle = toggle ? toggle + left : pattern;
    asm volatile(
        "1: ld %[byte], -X\n"           // 2 cycles
        "ld __tmp_reg__, -Z\n"          // 2
        "and __tmp_reg__, %[enable]\n"  // 1
        "eor %[byte], __tmp_reg__\n"    // 1
        "out %[spdr], %[byte]\n"        // 1
        "st X, %[byte]\n"               // 2
        "rjmp .+0\n rjmp .+0\n nop\n"   // 5
        "sbiw %[left], 1\n"             // 2
        "brne 1b\n"                     // 2
        "rjmp .+0\n rjmp .+0\n rjmp .+0\n nop\n"  // the last byte has left
        : [byte] "=&r"(byte), [left] "+w"(left), "+x"(pattern), "+z"(toggle)
        : [enable] "r"(enable), [spdr] "I"(_SFR_IO_ADDR(SPDR))
        : "memory");
}

void rislink_latch() {
    PORTB |= LATCH_PIN;
    PORTB &= ~LATCH_PIN;
}

// Fast PWM up to ICR1: D10 rises each time the count wraps.
void rislink_start_timer(uint32_t ticks) {
    bool prescaled = ticks > 65536;
    tail = head;
    TCCR1A = _BV(COM1B1) | _BV(WGM11);
    TCCR1B = _BV(WGM13) | _BV(WGM12);
    ICR1 = (prescaled ? ticks / 8 : ticks) - 1;
    OCR1B = 7;  // the width of the latch pulse, in ticks
    TCNT1 = 0;
    TIFR1 = _BV(TOV1);
    TCCR1B = _BV(WGM13) | _BV(WGM12) | (prescaled ? _BV(CS11) : _BV(CS10));
}

bool rislink_await_latch() {
    while (head == tail) {
        if (TIFR1 & _BV(TOV1)) {
            TIFR1 = _BV(TOV1);
            return true;
        }
    }
    TCCR1B = TCCR1A = 0;
    return false;
}

void setup() {
    TIMSK0 = TCCR1B = TCCR1A = 0;
    DDRB |= LATCH_PIN | DATA_PIN | CLOCK_PIN;
    SPCR = _BV(SPE) | _BV(MSTR);
    SPSR = _BV(SPI2X);
    UCSR0A = CYCLES_PER_BIT == 8 ? _BV(U2X0) : 0;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UBRR0 = BAUD_DIVISOR - 1;
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);
    rislink_start();
}

void loop() {
    while (head != tail) {
        uint8_t byte = received[tail];
        tail = (tail + 1) % sizeof received;
        rislink_receive(byte);
    }
}
