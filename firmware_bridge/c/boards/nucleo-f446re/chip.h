/* The drivers of the Nucleo-F446RE. They know the chip, and nothing of control or of the link's frames. */
#ifndef CHIP_H
#define CHIP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "cortex_m4.h"
#include "stm32f446.h"

#define AT(base, offset) (*(volatile uint32_t *)((base) + (offset)))
#define REG(peripheral, name) AT(peripheral##_BASE, peripheral##_##name)
/* A value, moved into the bits of a mask. */
#define FIELD(mask, value) (((uint32_t)(value) * ((mask) & (0u - (mask)))) & (mask))

static inline void interrupts_off(void) { __asm__ volatile("cpsid i" ::: "memory"); }
static inline void interrupts_on(void) { __asm__ volatile("cpsie i" ::: "memory"); }
static inline void finish_writes(void) { __asm__ volatile("dsb\n\tisb" ::: "memory"); }

/* clock.c */
typedef struct {
    uint32_t core_hz;
    uint32_t apb1_hz;
    bool exact; /* false: left on the internal oscillator, which can talk but is too slow and too loose to control */
} chip_clocks;

chip_clocks clocks_start(void);
void clock_enable(uint32_t rcc_register, uint32_t bit);
/* Every wait is bounded: false when the bits did not take the value within so many reads. */
bool wait_for(volatile uint32_t *reg, uint32_t mask, uint32_t value, uint32_t reads);

/* pins.c */
typedef struct {
    uint32_t port;
    uint8_t number;
} chip_pin;

typedef enum { PULL_NONE, PULL_UP, PULL_DOWN } chip_pull;

void pins_start(void);
void pin_as_input(chip_pin pin, chip_pull pull);
void pin_as_output(chip_pin pin, bool high);
void pin_as_function(chip_pin pin, uint8_t function, chip_pull pull);
void pin_write(chip_pin pin, bool high);
bool pin_read(chip_pin pin);

/* timers.c */
typedef struct {
    uint32_t timer;
    uint8_t function;
    chip_pin a, b;
} chip_encoder;

typedef struct {
    uint32_t timer;
    uint8_t function;
    uint8_t channel; /* 1 to 4 */
    chip_pin pin;
    uint16_t prescaler; /* as the register takes it: the divisor less one */
    uint16_t period;    /* in counts */
} chip_pwm;

/* A 16-bit timer, extended to 32 bits. */
typedef struct {
    uint32_t timer;
    int32_t count;
} chip_counter;

/* Call it at least every 32,767 counts. Always inlined, as it also has to run from RAM. */
__attribute__((always_inline)) static inline void counter_update(chip_counter *counter)
{
    const int16_t moved = (int16_t)(AT(counter->timer, TIM_CNT) - (uint32_t)counter->count);

    counter->count = (int32_t)((uint32_t)counter->count + (uint32_t)moved);
}

chip_counter encoder_start(const chip_encoder *encoder);
void pwm_start(const chip_pwm *pwm, uint32_t high_counts);
/* Takes effect at once, by beginning a new period. */
void pwm_write(const chip_pwm *pwm, uint32_t high_counts);

/* serial.c: the ST-LINK's virtual serial port. No call waits. */
void serial_start(uint32_t apb1_hz, uint32_t baud);
uint32_t serial_events(void); /* changes whenever a byte comes or goes */
size_t serial_read(uint8_t *bytes, size_t most);
size_t serial_room(void);
void serial_write(const uint8_t *bytes, size_t count); /* drops what there is no room for */
void serial_interrupt(void);

/* watchdog.c */
#define WATCHDOG_LONGEST_MS 2750u
bool watchdog_caused_reset(void);
void watchdog_start(uint32_t at_least_ms);
void watchdog_allow(uint32_t at_least_ms);
void watchdog_feed(void);

/* flash.c: the chip has one bank, so both stall the processor: 2 s at most to erase, 100 us a word to program.
 * A failure shows on reading back. */
void flash_erase(uint32_t sector, chip_counter *counters, size_t count); /* keeps the counters up meanwhile */
void flash_program(uint32_t address, const uint8_t *bytes, size_t count); /* whole, aligned words */

/* main.c, for the vector table. */
int main(void);
void tick_interrupt(void);

#endif
