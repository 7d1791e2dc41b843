// Stand-ins for the calls that the sketch makes on an ESP32. They are ours, and hold none of those libraries' code.
#pragma once
#include <math.h>
#include <string.h>

#include "world.h"

#define ARDUINO_ARCH_ESP32
#define ESP_ARDUINO_VERSION_MAJOR 3

enum { LOW, HIGH, INPUT_PULLUP, OUTPUT };
enum { STOP_PIN = 14, STEP_PIN = 26, DIRECTION_PIN = 27 };

inline uint32_t micros() { return world.microseconds; }
inline uint32_t millis() { return (world.microseconds + 10000000) / 1000; } // it wraps far later than micros()
inline void delay(uint32_t ms) { world.microseconds += 1000 * ms; }
inline void pinMode(int, int) {}
inline int digitalRead(int pin) { return pin != STOP_PIN || world.stop_open ? HIGH : LOW; }

inline void digitalWrite(int pin, int level)
{
    if (pin == STEP_PIN && level && !world.pins[pin]) {
        world.steps += world.pins[DIRECTION_PIN] ? 1 : -1;
    }
    world.pins[pin] = level;
}

inline uint8_t pwm_bits[40];
inline bool ledcAttach(uint8_t pin, uint32_t, uint8_t bits) { return (pwm_bits[pin] = bits); }
inline void ledcWrite(uint8_t pin, uint32_t duty) { world.pins[pin] = float(duty) / (1 << pwm_bits[pin]); }

struct hw_timer_t {};
inline hw_timer_t *timerBegin(uint32_t) { return new hw_timer_t; }
inline void timerAttachInterrupt(hw_timer_t *, void (*handler)()) { world_timer = handler; }
inline void timerAlarm(hw_timer_t *, uint64_t us, bool repeats, uint64_t) { world_timer = us == 10 && repeats ? world_timer : nullptr; }

struct Stream {
    void begin(unsigned long) {}
    void setRxBufferSize(size_t) {}
    void setTxBufferSize(size_t) {}
    template <typename... Any> void print(Any...) {}
    template <typename... Any> void println(Any...) {}
    int available() { return world.received_count - world.received_at; }
    int read() { return world.received[world.received_at++]; }
    int availableForWrite() { return world.room - world.sent_count; }
    void write(const uint8_t *bytes, size_t count)
    {
        memcpy(world.sent + world.sent_count, bytes, count);
        world.sent_count += count;
    }
};
inline Stream Serial;
