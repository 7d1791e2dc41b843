/* The vector table, and the way from reset to main. */
#include <string.h>

#include "chip.h"
#include "motors.h"

extern uint8_t stack_top[], data_in_flash[], data_start[], data_end[], bss_start[], bss_end[];

void reset(void);

/* A processor fault or a failed clock. The watchdog then resets the chip, and the next boot reports that. */
static void halt(void)
{
    interrupts_off();
    motors_off();
    for (;;) {
        __asm__ volatile("wfi");
    }
}

/* An interrupt with no entry here is never enabled. */
__attribute__((section(".vectors"), used)) static const struct {
    uint8_t *stack;
    void (*exceptions[14])(void);
    void (*tick)(void);
    void (*interrupts[USART2_IRQ + 1u])(void);
} vectors = {
    stack_top,
    {reset, halt, halt, halt, halt, halt, 0, 0, 0, 0, halt, halt, 0, halt},
    tick_interrupt,
    {[USART2_IRQ] = serial_interrupt},
};

void reset(void)
{
    REG(SCB, CPACR) |= SCB_CPACR_CP10 | SCB_CPACR_CP11; /* the FPU is off at reset */
    REG(SCB, VTOR) = (uint32_t)&vectors;
    finish_writes();
    memcpy(data_start, data_in_flash, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    main();
    halt();
}
