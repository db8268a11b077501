/* Runs the firmware on a simulated ATmega328P, with its UART on a pty and a chain of shift registers on its SPI.

   Usage: simavr_host ELF CHAIN_BYTES SWEEP_LATCHES LOG. Prints the pty's name, and runs until standard input closes.
   Each line of LOG is an event and its CPU cycle:
       latch CYCLE SPARE HEX    the outputs, nearest register first, and the cycles since the last bit went in
       timer CYCLE              the sweep's timer starts
       request CYCLE BYTE       the first bit of a request, and the cycles that the UART takes for a byte
       reply CYCLE              the last bit of its reply
       fault CYCLE TEXT         something that real hardware would not bear
   Time stands still once the firmware is idle or has latched SWEEP_LATCHES patterns. Only then is the reply passed
   on, so the log is complete when the driver returns, however loaded the machine is. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "avr_ioport.h"
#include "avr_uart.h"
#include "sim_avr.h"
#include "sim_elf.h"

enum { DDRB = 0x24, SPCR = 0x4C, SPSR = 0x4D, SPDR = 0x4E, SPL = 0x5D, SPH = 0x5E, TCCR1B = 0x81 };
enum { UCSR0A = 0xC0, UCSR0B = 0xC1, UBRR0L = 0xC4, UBRR0H = 0xC5, RAM_START = 0x100 };
enum { SPI_BYTE_CYCLES = 18, IDLE_CYCLES = 60000, UART_FIFO_BYTES = 2 };

static avr_t *avr;
static avr_uart_t *uart;
static FILE *events;
static uint8_t chain[4096], request[4096], reply[4096];
static int chain_bytes, request_bytes, fed_bytes, reply_bytes, latches, latch_level;
static unsigned long shifted_at, active_at, sent_at;

static void fault(const char *text) { fprintf(events, "fault %lu %s\n", (unsigned long)avr->cycle, text); }

static int byte_cycles(void) {
    return 10 * (avr->data[UCSR0A] & 2 ? 8 : 16) * (1 + avr->data[UBRR0L] + 256 * avr->data[UBRR0H]);
}

/* simavr's SPI takes 100 microseconds a byte at any clock, so the datasheet's timing is checked here instead. */
static void on_spi(avr_t *avr, avr_io_addr_t address, uint8_t byte, void *unused) {
    if (avr->data[SPCR] != 0x50 || !(avr->data[SPSR] & 1) || (avr->data[DDRB] & 0x2C) != 0x2C)
        fault("SPI is not a master in mode 0 at half the clock, highest bit first");
    if (avr->cycle < shifted_at) fault("SPI write collision");
    memmove(chain + 1, chain, chain_bytes - 1);
    chain[0] = byte;
    shifted_at = avr->cycle + SPI_BYTE_CYCLES;
}

static void on_latch_pin(avr_irq_t *irq, uint32_t value, void *unused) {
    int rose = (value & 1) && !latch_level;
    latch_level = value & 1;
    if (!rose) return;
    if (avr->cycle < shifted_at) fault("latched in mid shift");
    fprintf(events, "latch %lu %ld ", (unsigned long)avr->cycle, (long)(avr->cycle - shifted_at));
    for (int i = 0; i < chain_bytes; i++) fprintf(events, "%02x", chain[i]);
    fputc('\n', events);
    latches++;
}

static void on_uart(avr_irq_t *irq, uint32_t byte, void *unused) {
    reply[reply_bytes++ % sizeof reply] = byte;
    active_at = sent_at = (sent_at > avr->cycle ? sent_at : avr->cycle) + byte_cycles();
}

/* Back to back at the baud rate. simavr would buffer 64 bytes where the chip holds two. */
static avr_cycle_count_t feed(avr_t *avr, avr_cycle_count_t when, void *unused) {
    if ((uart->input.write - uart->input.read + uart_fifo_fifo_size) % uart_fifo_fifo_size > UART_FIFO_BYTES)
        fault("UART overrun");
    avr_raise_irq(uart->io.irq + UART_IRQ_INPUT, request[fed_bytes++]);
    active_at = avr->cycle;
    return fed_bytes < request_bytes ? when + byte_cycles() : 0;
}

static void run_until_idle(int sweep_latches, int static_bytes) {
    active_at = avr->cycle;
    latches = 0;
    while (avr->cycle < active_at + IDLE_CYCLES || (avr->data[TCCR1B] & 7 && latches < sweep_latches)) {
        int timer_was_on = avr->data[TCCR1B] & 7;
        if (avr_run(avr) >= cpu_Done) exit(3);
        if (!timer_was_on && avr->data[TCCR1B] & 7) fprintf(events, "timer %lu\n", (unsigned long)avr->cycle);
        if (avr->data[SPL] + 256 * avr->data[SPH] < RAM_START + static_bytes) fault("the stack ran into the data");
    }
}

int main(int count, char **arguments) {
    static elf_firmware_t firmware;
    int board = posix_openpt(O_RDWR | O_NOCTTY);
    if (count != 5 || board < 0 || grantpt(board) || unlockpt(board) || open(ptsname(board), O_RDWR | O_NOCTTY) < 0)
        return 2;
    puts(ptsname(board));
    fflush(stdout);
    chain_bytes = atoi(arguments[2]);
    if (!(events = fopen(arguments[4], "w")) || elf_read_firmware(arguments[1], &firmware)) return 2;
    memset(chain, 0xA5, sizeof chain); /* registers power up in no known state */

    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    firmware.frequency = 16000000;
    avr_load_firmware(avr, &firmware);
    for (avr_io_t *io = avr->io_port; io; io = io->next)
        if (!strcmp(io->kind, "uart")) uart = (avr_uart_t *)io;
    uart->flags = 0; /* no echo to the console, no sleeping in real time */
    avr->data[UCSR0B] = 0; /* as on the chip; simavr starts with the transmitter on, and loses UDRE when it goes off */
    avr_irq_register_notify(uart->io.irq + UART_IRQ_OUTPUT, on_uart, NULL);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 2), on_latch_pin, NULL);
    avr_register_io_write(avr, SPDR, on_spi, NULL);

    for (;;) {
        run_until_idle(atoi(arguments[3]), firmware.datasize + firmware.bsssize);
        if (reply_bytes) fprintf(events, "reply %lu\n", sent_at);
        fflush(events);
        if (write(board, reply, reply_bytes) != reply_bytes) return 2;
        struct pollfd inputs[] = {{board, POLLIN, 0}, {STDIN_FILENO, POLLIN, 0}};
        if (poll(inputs, 2, -1) < 0 || inputs[1].revents) return 0;
        if ((request_bytes = read(board, request, sizeof request)) <= 0) return 2;
        fed_bytes = reply_bytes = 0;
        uart->cycles_per_byte = byte_cycles(); /* simavr counts 11 bits */
        fprintf(events, "request %lu %d\n", (unsigned long)avr->cycle, byte_cycles());
        avr_cycle_timer_register(avr, 1, feed, NULL);
    }
}
