/* 168 MHz from the ST-LINK's 8 MHz crystal: the fastest that needs no over-drive. */
#include "chip.h"

#define START_UP_READS 200000u /* over 50 ms at 16 MHz; the PLL locks in 0.3 ms */
#define SOURCE_PLL 2u
#define DIVIDE_BY_2 4u
#define DIVIDE_BY_4 5u
#define WAIT_STATES 5u /* one for each 30 MHz after the first, at 3.3 V */

bool wait_for(volatile uint32_t *reg, uint32_t mask, uint32_t value, uint32_t reads)
{
    for (; reads > 0u; reads--) {
        if ((*reg & mask) == value) {
            return true;
        }
    }
    return false;
}

void clock_enable(uint32_t rcc_register, uint32_t bit)
{
    AT(RCC_BASE, rcc_register) |= bit;
    (void)AT(RCC_BASE, rcc_register); /* the clock takes two bus cycles to arrive */
}

static bool start_pll(void)
{
    const uint32_t fields = RCC_PLLCFGR_PLLM | RCC_PLLCFGR_PLLN | RCC_PLLCFGR_PLLP | RCC_PLLCFGR_PLLQ;

    REG(RCC, CR) |= RCC_CR_HSEBYP; /* a clock signal, not a crystal of its own */
    REG(RCC, CR) |= RCC_CR_HSEON;
    if (!wait_for(&REG(RCC, CR), RCC_CR_HSERDY, RCC_CR_HSERDY, START_UP_READS)) {
        return false;
    }
    clock_enable(RCC_APB1ENR, RCC_APB1ENR_PWREN);
    REG(PWR, CR) |= PWR_CR_VOS;
    /* 8 MHz / 4 * 168 / 2; a PLLP of 0 divides by 2. */
    REG(RCC, PLLCFGR) = (REG(RCC, PLLCFGR) & ~fields) | RCC_PLLCFGR_PLLSRC | FIELD(RCC_PLLCFGR_PLLM, 4) |
                        FIELD(RCC_PLLCFGR_PLLN, 168) | FIELD(RCC_PLLCFGR_PLLQ, 7);
    REG(RCC, CR) |= RCC_CR_PLLON;
    return wait_for(&REG(RCC, CR), RCC_CR_PLLRDY, RCC_CR_PLLRDY, START_UP_READS);
}

static bool switch_to_pll(void)
{
    REG(FLASH, ACR) = FIELD(FLASH_ACR_LATENCY, WAIT_STATES) | FLASH_ACR_PRFTEN | FLASH_ACR_ICEN | FLASH_ACR_DCEN;
    if (!wait_for(&REG(FLASH, ACR), FLASH_ACR_LATENCY, FIELD(FLASH_ACR_LATENCY, WAIT_STATES), START_UP_READS)) {
        return false;
    }
    REG(RCC, CFGR) = FIELD(RCC_CFGR_PPRE1, DIVIDE_BY_4) | FIELD(RCC_CFGR_PPRE2, DIVIDE_BY_2);
    REG(RCC, CFGR) |= FIELD(RCC_CFGR_SW, SOURCE_PLL);
    return wait_for(&REG(RCC, CFGR), RCC_CFGR_SWS, FIELD(RCC_CFGR_SWS, SOURCE_PLL), START_UP_READS);
}

chip_clocks clocks_start(void)
{
    REG(DBG, CR) |= DBG_CR_SLEEP; /* keeps the bus clocked in sleep, so that a flashing tool can always connect */
    if (start_pll() && switch_to_pll()) {
        REG(RCC, CR) |= RCC_CR_CSSON; /* losing the clock now raises the NMI, which stops the motors */
        return (chip_clocks){168000000u, 42000000u, true};
    }
    REG(RCC, CFGR) = 0u;
    return (chip_clocks){16000000u, 16000000u, false};
}
