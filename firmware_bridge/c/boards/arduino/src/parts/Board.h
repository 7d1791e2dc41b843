// What differs between boards. Each header gives the same functions in the namespace `board`:
//
//   beginLink()                                   opens Serial at UPRIGHT_BAUD
//   beginPwm(pin, hz), writePwm(pin, counts)      of UPRIGHT_PWM_COUNTS
//   beginTimer(hz, handler)                       an interrupt, for steps
//   setWatchdog(ms), feedWatchdog(), wasResetByWatchdog()
//   findFlash(), SLOT_BYTES, readFlash(), programFlash(), eraseFlash(), LONGEST_ERASE_MS
#pragma once
#include "../Upright.h"

constexpr uint8_t UPRIGHT_PWM_BITS = 11;
constexpr uint16_t UPRIGHT_PWM_COUNTS = 1u << UPRIGHT_PWM_BITS;

#if defined(__IMXRT1062__)
#include "BoardTeensy4.h"
#elif defined(ARDUINO_ARCH_STM32)
#include "BoardStm32.h"
#elif defined(ARDUINO_ARCH_ESP32)
#include "BoardEsp32.h"
#else
#error "This sketch is for a Teensy 4, an STM32F4 or an ESP32. For another board, see README.md."
#endif

static_assert(board::SLOT_BYTES >= UPRIGHT_MIN_SLOT_BYTES, "A slot of flash must hold the largest controller.");
