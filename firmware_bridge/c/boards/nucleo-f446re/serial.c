/* USART2, 8N1, with a ring each way. Only the interrupt moves received.head, and only the main loop sending.head. */
#include "chip.h"

#define RING_BYTES 256u /* a power of two, and more than the longest request */
#define USART_FUNCTION 7u
#define RUNNING (USART2_CR1_UE | USART2_CR1_TE | USART2_CR1_RE | USART2_CR1_RXNEIE)
#define BELOW_THE_TICK 0x80u /* a larger number is a lower priority */

typedef struct {
    volatile uint32_t head, tail;
    volatile uint8_t bytes[RING_BYTES];
} ring;

static ring received, sending;

void serial_start(uint32_t apb1_hz, uint32_t baud)
{
    clock_enable(RCC_APB1ENR, RCC_APB1ENR_USART2EN);
    REG(USART2, BRR) = (apb1_hz + baud / 2u) / baud;
    REG(USART2, CR1) = RUNNING;
    pin_as_function((chip_pin){GPIOA_BASE, 2}, USART_FUNCTION, PULL_UP);
    pin_as_function((chip_pin){GPIOA_BASE, 3}, USART_FUNCTION, PULL_UP);
    REG(NVIC, IPR9) = BELOW_THE_TICK << (8u * (USART2_IRQ % 4u));
    REG(NVIC, ISER1) = 1u << (USART2_IRQ % 32u);
}

/* Hands the USART what it takes now, and asks for an interrupt only if more is waiting. */
static void transmit(void)
{
    while (sending.tail != sending.head && (REG(USART2, SR) & USART2_SR_TXE)) {
        REG(USART2, DR) = sending.bytes[sending.tail % RING_BYTES];
        sending.tail++;
    }
    REG(USART2, CR1) = sending.tail != sending.head ? RUNNING | USART2_CR1_TXEIE : RUNNING;
}

void serial_interrupt(void)
{
    /* Reading SR and then DR also clears an overrun. A lost byte costs one frame, which its checksum rejects. */
    for (uint32_t n = 0; n < RING_BYTES && (REG(USART2, SR) & (USART2_SR_RXNE | USART2_SR_ORE)); n++) {
        const uint8_t byte = (uint8_t)REG(USART2, DR);

        if (received.head - received.tail < RING_BYTES) {
            received.bytes[received.head % RING_BYTES] = byte;
            received.head++;
        }
    }
    transmit();
}

uint32_t serial_events(void) { return received.head + sending.tail; }

size_t serial_read(uint8_t *bytes, size_t most)
{
    size_t count = 0;

    for (; count < most && received.tail != received.head; count++) {
        bytes[count] = received.bytes[received.tail % RING_BYTES];
        received.tail++;
    }
    return count;
}

size_t serial_room(void) { return RING_BYTES - (sending.head - sending.tail); }

void serial_write(const uint8_t *bytes, size_t count)
{
    for (size_t n = 0; n < count && serial_room() > 0u; n++) {
        sending.bytes[sending.head % RING_BYTES] = bytes[n];
        sending.head++;
    }
    interrupts_off();
    transmit();
    interrupts_on();
}
