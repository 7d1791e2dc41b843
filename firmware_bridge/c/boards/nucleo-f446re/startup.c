/* The vector table, and the way from reset to main. */
#include <string.h>

#include "chip.h"
#include "motors.h"

extern uint8_t stack_top[], data_in_flash[], data_start[], data_end[], bss_start[], bss_end[];

void reset(void);

/* A processor fault or a failed clock. The watchdog then resets the chip, and the next boot reports that.
 * The fault may be that the stack has overflowed, so this begins a new one before it calls anything. */
__attribute__((naked)) static void halt(void)
{
    __asm__ volatile("cpsid i\n\t"
                     "movw r0, #:lower16:stack_top\n\t"
                     "movt r0, #:upper16:stack_top\n\t"
                     "mov sp, r0\n\t"
                     "bl motors_off\n"
                     "1:\twfi\n\t"
                     "b 1b");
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
