// A motor driver that takes PWM: an H-bridge, or a servo amplifier.
#pragma once
#include "../core/upright_bridge.h"
#include "Board.h"

namespace parts {

constexpr int NO_PIN = -1;

class Bridge {
public:
    Bridge(upright_bridge bridge, int pulseA, int pulseB, int levelA, int levelB)
        : bridge(bridge), pulsePins{pulseA, pulseB}, levelPins{levelA, levelB}
    {
    }

    void begin(uint32_t hz)
    {
        for (unsigned k = 0; k < 2; k++) {
            if (levelPins[k] != NO_PIN) {
                pinMode(levelPins[k], OUTPUT);
            }
            if (pulsePins[k] != NO_PIN) {
                working &= board::beginPwm(pulsePins[k], hz);
            }
        }
        drive(0.0f, false);
    }

    void drive(float effort, bool enabled)
    {
        const upright_bridge_signals signals = upright_bridge_drive(&bridge, effort, enabled && working);
        for (unsigned k = 0; k < 2; k++) {
            if (levelPins[k] != NO_PIN) {
                digitalWrite(levelPins[k], signals.level[k] ? HIGH : LOW);
            }
        }
        for (unsigned k = 0; k < 2; k++) {
            if (pulsePins[k] != NO_PIN) {
                board::writePwm(pulsePins[k], signals.pulse[k]);
            }
        }
    }

    bool ok() const { return working; }

private:
    const upright_bridge bridge;
    const int pulsePins[2], levelPins[2];
    bool working = true;
};

} // namespace parts
