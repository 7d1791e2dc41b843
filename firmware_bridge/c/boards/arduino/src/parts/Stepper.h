// A stepper whose input is an acceleration. A timer's interrupt integrates it twice, and makes the steps.
#pragma once
#include "Board.h"

namespace parts {

class Stepper {
public:
    static constexpr uint32_t TIMER_HZ = 100000;

    // `step` is the position's change in one step.
    Stepper(float step, int stepPin, int directionPin)
        : perUnit(static_cast<float>(ONE_STEP) / step / TIMER_HZ / TIMER_HZ), stepPin(stepPin), directionPin(directionPin)
    {
    }

    void begin(void (*onTimer)())
    {
        pinMode(stepPin, OUTPUT);
        pinMode(directionPin, OUTPUT);
        digitalWrite(stepPin, LOW);
        digitalWrite(directionPin, LOW);
        started = board::beginTimer(TIMER_HZ, onTimer);
    }

    // Off, it stands still and holds its place, so that its count of steps stays true.
    void drive(float effort, bool enabled)
    {
        acceleration = lroundf(effort * perUnit);
        moving = enabled;
        tooFast = tooFast && enabled;
    }

    // A motor that has been free may have been moved, which only a reset fixes.
    void loseCount() { started = false; }

    int32_t counts() const { return steps; }
    bool ok() const { return started && !tooFast; }

    void onTimer()
    {
        const int64_t wanted = moving ? int64_t{speed} + acceleration : 0;
        if (wanted > FASTEST || wanted < -FASTEST) {
            tooFast = true;
        } else {
            speed = static_cast<int32_t>(wanted);
        }
        owed += speed;
        const bool due = owed > ONE_STEP / 2 || owed < -ONE_STEP / 2;
        if (pulsing) {
            digitalWrite(stepPin, LOW);
            pulsing = false;
        } else if (due && forward != (owed > 0)) {
            forward = !forward; // a whole period before the step, as drivers need
            digitalWrite(directionPin, forward ? HIGH : LOW);
        } else if (due) {
            digitalWrite(stepPin, HIGH);
            pulsing = true;
            owed -= forward ? ONE_STEP : -ONE_STEP;
            steps = steps + (forward ? 1 : -1);
        }
    }

private:
    // Whole numbers, as an ESP32 may use no float in an interrupt. A pulse and its pause take a period each.
    static constexpr int64_t ONE_STEP = int64_t{1} << 32, FASTEST = ONE_STEP * 45 / 100;

    const float perUnit;
    const int stepPin, directionPin;
    volatile int32_t acceleration = 0, steps = 0;
    volatile bool moving = false, tooFast = false;
    int64_t owed = 0;
    int32_t speed = 0;
    bool forward = false, pulsing = false, started = false;
};

} // namespace parts
