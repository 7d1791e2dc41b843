#include "motors.h"

#include "wiring.h"

static const motor_wiring motors[MOTOR_COUNT] = MOTORS;
static const chip_pin enable = ENABLE_PIN;

void motors_start(void)
{
    pin_as_output(enable, !ENABLE_LEVEL);
    for (unsigned n = 0; n < MOTOR_COUNT; n++) {
        pin_as_output(motors[n].direction, false);
        pwm_start(&motors[n].pwm, motors[n].zero_counts);
    }
}

motor_signals motors_signals(const upright_drive *drive)
{
    motor_signals signals = {{0}, 0, drive->enabled};

    for (unsigned n = 0; n < MOTOR_COUNT; n++) {
        const motor_wiring *motor = &motors[n];
        const float effort = drive->effort[n], most = (float)(motor->most_counts - motor->zero_counts);
        const float counts = __builtin_fabsf(effort) * motor->counts_per_unit;

        /* Rounded toward zero, so that rounding cannot pass the input's limit. A NaN fails both tests. */
        signals.high_counts[n] = motor->zero_counts + (uint16_t)(counts < most ? counts : counts >= most ? most : 0.0f);
        signals.forward |= (uint8_t)((effort > 0.0f) << n);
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
        pin_write(motors[n].direction, (signals->forward >> n) & 1u);
        pwm_write(&motors[n].pwm, signals->high_counts[n]);
    }
    pin_write(enable, ENABLE_LEVEL);
}

void motors_off(void)
{
    pin_write(enable, !ENABLE_LEVEL);
    for (unsigned n = 0; n < MOTOR_COUNT; n++) {
        pwm_write(&motors[n].pwm, motors[n].zero_counts);
    }
}
