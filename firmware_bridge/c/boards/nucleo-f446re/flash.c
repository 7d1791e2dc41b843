#include <string.h>

#include "chip.h"

#define KEY_1 0x45670123u
#define KEY_2 0xCDEF89ABu
#define WORDS FIELD(FLASH_CR_PSIZE, 2) /* 32 bits at a time, which needs 2.7 V */
#define ERRORS (FLASH_SR_OPERR | FLASH_SR_WRPERR | FLASH_SR_PGAERR | FLASH_SR_PGPERR | FLASH_SR_PGSERR)
#define BUSY_READS 150000000u /* longer than any erase */

static void unlock(void)
{
    if (REG(FLASH, CR) & FLASH_CR_LOCK) {
        REG(FLASH, KEYR) = KEY_1;
        REG(FLASH, KEYR) = KEY_2;
    }
    REG(FLASH, SR) = ERRORS; /* writing ones clears them */
}

/* The data cache would go on showing what the sector held. */
static void forget_cached_data(void)
{
    const uint32_t access = REG(FLASH, ACR);

    REG(FLASH, ACR) = access & ~FLASH_ACR_DCEN;
    REG(FLASH, ACR) = (access & ~FLASH_ACR_DCEN) | FLASH_ACR_DCRST;
    REG(FLASH, ACR) = access & ~FLASH_ACR_DCEN;
    REG(FLASH, ACR) = access;
}

/* Runs from RAM, which an erase does not stall: a timer that wrapped unseen would move the encoder's zero. */
__attribute__((section(".ram_code"), noinline)) static void erase_and_count(chip_counter *counters, size_t count)
{
    REG(FLASH, CR) |= FLASH_CR_STRT;
    __asm__ volatile("dsb" ::: "memory");
    for (uint32_t reads = BUSY_READS; reads > 0u && (REG(FLASH, SR) & FLASH_SR_BSY); reads--) {
        for (size_t n = 0; n < count; n++) {
            counter_update(&counters[n]);
        }
    }
}

void flash_erase(uint32_t sector, chip_counter *counters, size_t count)
{
    unlock();
    REG(FLASH, CR) = WORDS | FLASH_CR_SER | FIELD(FLASH_CR_SNB, sector);
    interrupts_off(); /* their handlers are in flash */
    erase_and_count(counters, count);
    interrupts_on();
    REG(FLASH, CR) = FLASH_CR_LOCK;
    forget_cached_data();
}

void flash_program(uint32_t address, const uint8_t *bytes, size_t count)
{
    unlock();
    REG(FLASH, CR) = WORDS | FLASH_CR_PG;
    for (size_t done = 0; done < count; done += 4u) {
        uint32_t word;

        memcpy(&word, bytes + done, sizeof word);
        AT(address, done) = word;
        finish_writes();
        (void)wait_for(&REG(FLASH, SR), FLASH_SR_BSY, 0u, BUSY_READS);
    }
    REG(FLASH, CR) = FLASH_CR_LOCK;
}
