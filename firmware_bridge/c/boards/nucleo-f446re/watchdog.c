/* The independent watchdog. Its own oscillator runs anywhere from 17 to 47 kHz, so times are given as lower bounds. */
#include "chip.h"

#define KEY_START 0xCCCCu
#define KEY_UNLOCK 0x5555u
#define KEY_FEED 0xAAAAu
#define DIVIDE_BY_32 3u
#define FASTEST_KHZ 47u
#define UPDATE_READS 1000000u /* over 20 ms; a new setting takes a few slow cycles to arrive */

static void wait_for_update(void) { (void)wait_for(&REG(IWDG, SR), IWDG_SR_PVU | IWDG_SR_RVU, 0u, UPDATE_READS); }

bool watchdog_caused_reset(void)
{
    const bool caused = (REG(RCC, CSR) & RCC_CSR_WDGRSTF) != 0u;

    REG(RCC, CSR) |= RCC_CSR_RMVF;
    return caused;
}

void watchdog_start(uint32_t at_least_ms)
{
    REG(IWDG, KR) = KEY_START;
    REG(IWDG, KR) = KEY_UNLOCK;
    REG(IWDG, PR) = DIVIDE_BY_32;
    wait_for_update();
    watchdog_allow(at_least_ms);
}

void watchdog_allow(uint32_t at_least_ms)
{
    const uint32_t counts = at_least_ms * FASTEST_KHZ / 32u + 1u;

    REG(IWDG, KR) = KEY_UNLOCK;
    REG(IWDG, RLR) = counts < IWDG_RLR_RL ? counts : IWDG_RLR_RL;
    wait_for_update();
    watchdog_feed();
}

void watchdog_feed(void) { REG(IWDG, KR) = KEY_FEED; }
