// Stand-ins for the few calls that the examples make. They are ours, and hold none of those libraries' code.
#pragma once
#include <math.h>
#include <string.h>

#include "world.h"

enum { LOW, HIGH, INPUT_PULLUP, A0, A2 };
inline uint32_t micros() { return world.microseconds; }
inline uint32_t millis() { return world.microseconds / 1000; }
inline void pinMode(int, int) {}
inline int digitalRead(int) { return world.stop_open ? HIGH : LOW; }

struct Stream {
    void begin(unsigned long) {}
    int available() { return world.received_count - world.received_at; }
    int read() { return world.received[world.received_at++]; }
    int availableForWrite() { return world.room - world.sent_count; }
    void write(const uint8_t *bytes, size_t count)
    {
        memcpy(world.sent + world.sent_count, bytes, count);
        world.sent_count += count;
    }
};
[[maybe_unused]] static Stream Serial;
