// The Teensy 4.0, 4.1 and MicroMod. Controllers are stored where the EEPROM library would keep its data.
#pragma once
#include <Watchdog_t4.h>

extern "C" {
// The core's own, which it declares in no header. Both stop all interrupts.
void eepromemu_flash_write(void *address, const void *data, uint32_t length);
void eepromemu_flash_erase_sector(void *address);
}

namespace board {

#if defined(ARDUINO_TEENSY41)
constexpr uintptr_t FLASH_START = 0x607C0000;
#elif defined(ARDUINO_TEENSY_MICROMOD)
constexpr uintptr_t FLASH_START = 0x60FC0000;
#else
constexpr uintptr_t FLASH_START = 0x601F0000;
#endif
constexpr uint32_t SECTOR_BYTES = 4096, SLOT_BYTES = 7 * SECTOR_BYTES;
constexpr uint32_t LONGEST_ERASE_MS = 1000; // of one sector

inline WDT_T4<WDT3> watchdog;
inline IntervalTimer timer;

inline void beginLink() { Serial.begin(UPRIGHT_BAUD); }

inline bool beginPwm(int pin, uint32_t hz)
{
    analogWriteResolution(UPRIGHT_PWM_BITS);
    analogWriteFrequency(pin, hz);
    return digitalPinHasPWM(pin);
}

inline void writePwm(int pin, uint16_t counts) { analogWrite(pin, counts); }
inline bool beginTimer(uint32_t hz, void (*handler)()) { return timer.begin(handler, 1000000 / hz); }

inline void setWatchdog(uint32_t ms)
{
    WDT_timings_t timings;
    timings.timeout = ms;
    watchdog.begin(timings);
}

inline void feedWatchdog()
{
    noInterrupts(); // an interrupt in the middle of feeding would reset the chip
    watchdog.feed();
    interrupts();
}

inline bool wasResetByWatchdog()
{
    const bool expired = watchdog.expired();
    SRC_SRSR = SRC_SRSR_WDOG3_RST_B;
    return expired;
}

inline bool findFlash() { return true; }
inline uint8_t *flashAt(uint32_t offset) { return reinterpret_cast<uint8_t *>(FLASH_START + offset); }

inline void readFlash(unsigned slot, uint32_t offset, uint8_t *bytes, uint32_t count)
{
    memcpy(bytes, flashAt(slot * SLOT_BYTES + offset), count);
}

inline void programFlash(unsigned slot, uint32_t offset, const uint8_t *bytes)
{
    eepromemu_flash_write(flashAt(slot * SLOT_BYTES + offset), bytes, UPRIGHT_PROGRAM_BYTES);
}

inline void eraseFlash(unsigned slot)
{
    for (uint32_t offset = 0; offset < SLOT_BYTES; offset += SECTOR_BYTES) {
        eepromemu_flash_erase_sector(flashAt(slot * SLOT_BYTES + offset));
        feedWatchdog();
    }
}

} // namespace board
