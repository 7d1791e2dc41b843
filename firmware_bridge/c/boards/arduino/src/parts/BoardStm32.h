// An STM32F4 with 512 KB of flash or more, under STM32duino. Controllers are stored in sectors 6 and 7.
#pragma once
#include <IWatchdog.h>

#if !defined(STM32F4xx) || !defined(FLASH_SECTOR_7)
#error "Of the STM32s, this sketch knows the flash of an STM32F4 with 512 KB or more. For another, see README.md."
#endif

namespace board {

constexpr uintptr_t FLASH_START = 0x08040000;
constexpr uint32_t SECTOR_BYTES = 0x20000, SLOT_BYTES = 0x10000;
constexpr uint32_t LONGEST_ERASE_MS = 4000;

inline void beginLink() { Serial.begin(UPRIGHT_BAUD); }

inline bool beginPwm(int pin, uint32_t hz)
{
    analogWriteResolution(UPRIGHT_PWM_BITS);
    analogWriteFrequency(hz);
    const PinName name = digitalPinToPinName(pin);
#if defined(HAL_DAC_MODULE_ENABLED)
    if (pin_in_pinmap(name, PinMap_DAC)) {
        return false; // analogWrite would put out a voltage there
    }
#endif
    return pin_in_pinmap(name, PinMap_TIM);
}

// This core's full pulse is one less than the period.
inline void writePwm(int pin, uint16_t counts) { analogWrite(pin, counts < UPRIGHT_PWM_COUNTS ? counts : counts - 1); }

inline bool beginTimer(uint32_t hz, void (*handler)())
{
    static HardwareTimer timer(TIM3);
    timer.setOverflow(hz, HERTZ_FORMAT);
    timer.attachInterrupt(handler);
    timer.resume();
    return true;
}

inline void setWatchdog(uint32_t ms) { IWatchdog.begin(1000 * ms); }
inline void feedWatchdog() { IWatchdog.reload(); }
inline bool wasResetByWatchdog() { return IWatchdog.isReset(true); }

inline bool findFlash() { return *reinterpret_cast<const volatile uint16_t *>(FLASHSIZE_BASE) >= 512; }

inline void readFlash(unsigned slot, uint32_t offset, uint8_t *bytes, uint32_t count)
{
    memcpy(bytes, reinterpret_cast<const void *>(FLASH_START + slot * SECTOR_BYTES + offset), count);
}

inline void unlockFlash()
{
    HAL_FLASH_Unlock();
    __HAL_FLASH_CLEAR_FLAG(FLASH_FLAG_OPERR | FLASH_FLAG_WRPERR | FLASH_FLAG_PGAERR | FLASH_FLAG_PGPERR | FLASH_FLAG_PGSERR);
}

inline void programFlash(unsigned slot, uint32_t offset, const uint8_t *bytes)
{
    unlockFlash();
    for (uint32_t at = 0; at < UPRIGHT_PROGRAM_BYTES; at += sizeof(uint32_t)) {
        uint32_t word;
        memcpy(&word, bytes + at, sizeof word);
        HAL_FLASH_Program(FLASH_TYPEPROGRAM_WORD, FLASH_START + slot * SECTOR_BYTES + offset + at, word);
    }
    HAL_FLASH_Lock();
}

inline void eraseFlash(unsigned slot)
{
    FLASH_EraseInitTypeDef erase = {};
    uint32_t failedSector;
    erase.TypeErase = FLASH_TYPEERASE_SECTORS;
    erase.Sector = FLASH_SECTOR_6 + slot;
    erase.NbSectors = 1;
    erase.VoltageRange = FLASH_VOLTAGE_RANGE_3;
    unlockFlash();
    HAL_FLASHEx_Erase(&erase, &failedSector);
    HAL_FLASH_Lock();
}

} // namespace board
