/* Unicorn calls this before each block of instructions. In Python it would take most of the emulator's time. */
#include <stdint.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

#define FLASH_ADDRESS 0x08000000u
#define RAM_ADDRESS 0x20000000u

enum { RUNNING, OUT_OF_TIME, FPU_IS_OFF };

/* Mirrored in processor.py. */
typedef struct {
    int (*stop)(void *unicorn);
    const uint8_t *flash, *ram;
    int64_t instructions, limit;
    int64_t last_lap, longest_lap; /* a lap runs from one visit of lap_address to the next */
    uint32_t lap_address;
    uint32_t fpu_on, flash_busy, outcome;
} meter;

static void stop(void *unicorn, meter *m, uint32_t outcome)
{
    m->outcome = outcome;
    m->stop(unicorn);
}

EXPORT void on_block(void *unicorn, uint64_t address, uint32_t bytes, meter *m)
{
    if (address < FLASH_ADDRESS) {
        return; /* the model's own way back from an interrupt */
    }
    if (m->instructions >= m->limit || (m->flash_busy && address < RAM_ADDRESS)) {
        stop(unicorn, m, OUT_OF_TIME);
        return;
    }
    if (address == m->lap_address) {
        if (m->last_lap > 0 && m->instructions - m->last_lap > m->longest_lap) {
            m->longest_lap = m->instructions - m->last_lap;
        }
        m->last_lap = m->instructions;
    }
    const uint8_t *code = address < RAM_ADDRESS ? m->flash + (address - FLASH_ADDRESS) : m->ram + (address - RAM_ADDRESS);
    for (uint32_t at = 0; at < bytes; at += 2) {
        const uint8_t top = code[at + 1];

        m->instructions++;
        if (top >= 0xE8u) { /* the first half of a 32-bit instruction */
            at += 2;
            if (!m->fpu_on && (top & 0xECu) == 0xECu && (code[at + 1] & 0x0Eu) == 0x0Au) { /* coprocessor 10 or 11 */
                stop(unicorn, m, FPU_IS_OFF);
                return;
            }
        }
    }
}
