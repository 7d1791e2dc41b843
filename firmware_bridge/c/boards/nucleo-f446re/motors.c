#include "motors.h"

#include "wiring.h"

static const motor_wiring motors[MOTOR_COUNT] = MOTORS;
static const chip_pin enable = ENABLE_PIN;

static upright_bridge_signals idle(const motor_wiring *motor) { return upright_bridge_drive(&motor->bridge, 0.0f, false); }

static void write_pins(const motor_wiring *motor, const upright_bridge_signals *signals)
{
    for (unsigned k = 0; k < motor->levels; k++) {
        pin_write(motor->pin[k], signals->level[k]);
    }
    for (unsigned k = 0; k < motor->pulses; k++) {
        pwm_write(&motor->pwm[k], signals->pulse[k]);
    }
}

void motors_start(void)
{
    pin_as_output(enable, !ENABLE_LEVEL);
    for (unsigned n = 0; n < MOTOR_COUNT; n++) {
        const motor_wiring *motor = &motors[n];

        for (unsigned k = 0; k < motor->levels; k++) {
            pin_as_output(motor->pin[k], false);
        }
        for (unsigned k = 0; k < motor->pulses; k++) {
            pwm_start(&motor->pwm[k], idle(motor).pulse[k]);
        }
    }
}

motor_signals motors_signals(const upright_drive *drive, bool armed)
{
    motor_signals signals = {.enabled = drive->enabled || (armed && ENABLE_EARLY)};

    for (unsigned n = 0; n < MOTOR_COUNT; n++) {
        signals.motor[n] = upright_bridge_drive(&motors[n].bridge, drive->effort[n], drive->enabled);
    }
    return signals;
}

void motors_apply(const motor_signals *signals)
{
    if (!signals->enabled) {
        motors_off();
        return;
    }
    for (unsigned n = 0; n < MOTOR_COUNT; n++) {
        write_pins(&motors[n], &signals->motor[n]);
    }
    pin_write(enable, ENABLE_LEVEL);
}

__attribute__((used)) void motors_off(void) /* startup.c calls it from assembly */
{
    pin_write(enable, !ENABLE_LEVEL);
    for (unsigned n = 0; n < MOTOR_COUNT; n++) {
        const upright_bridge_signals signals = idle(&motors[n]);

        write_pins(&motors[n], &signals);
    }
}
