#include "chip.h"

enum { MODE_INPUT, MODE_OUTPUT, MODE_FUNCTION };

static void replace(volatile uint32_t *reg, uint32_t mask, uint32_t value)
{
    *reg = (*reg & ~mask) | FIELD(mask, value);
}

static void configure(chip_pin pin, uint32_t mode, chip_pull pull)
{
    replace(&AT(pin.port, GPIO_PUPDR), GPIO_PUPDR_PUPDR0 << (2u * pin.number), pull);
    replace(&AT(pin.port, GPIO_MODER), GPIO_MODER_MODER0 << (2u * pin.number), mode);
}

void pins_start(void)
{
    clock_enable(RCC_AHB1ENR, RCC_AHB1ENR_GPIOAEN | RCC_AHB1ENR_GPIOBEN | RCC_AHB1ENR_GPIOCEN);
}

void pin_as_input(chip_pin pin, chip_pull pull) { configure(pin, MODE_INPUT, pull); }

void pin_as_output(chip_pin pin, bool high)
{
    pin_write(pin, high); /* first, so that the pin never shows the other level */
    configure(pin, MODE_OUTPUT, PULL_NONE);
}

void pin_as_function(chip_pin pin, uint8_t function, chip_pull pull)
{
    const uint32_t offset = pin.number < 8u ? GPIO_AFRL : GPIO_AFRH;

    replace(&AT(pin.port, offset), GPIO_AFRL_AFRL0 << (4u * (pin.number % 8u)), function);
    configure(pin, MODE_FUNCTION, pull);
}

void pin_write(chip_pin pin, bool high)
{
    AT(pin.port, GPIO_BSRR) = (high ? GPIO_BSRR_BS0 : GPIO_BSRR_BR0) << pin.number;
}

bool pin_read(chip_pin pin) { return (AT(pin.port, GPIO_IDR) & (GPIO_IDR_IDR0 << pin.number)) != 0u; }
