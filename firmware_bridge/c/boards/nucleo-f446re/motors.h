/* The motor drivers: PWM for the size of each input, a pin for its direction, and one enable for all. */
#ifndef MOTORS_H
#define MOTORS_H

#include "chip.h"
#include "upright.h"

typedef struct {
    chip_pwm pwm;
    chip_pin direction;    /* high for a positive effort */
    float counts_per_unit; /* of effort */
    uint16_t zero_counts;  /* the pulse that the driver reads as no current */
    uint16_t most_counts;
} motor_wiring;

/* A drive as the pins show it, worked out in advance so that the tick's interrupt only has to copy it. */
typedef struct {
    uint16_t high_counts[UPRIGHT_MAX_INPUTS];
    uint8_t forward; /* a bit for each motor */
    uint8_t enabled;
} motor_signals;

void motors_start(void);
motor_signals motors_signals(const upright_drive *drive);
void motors_apply(const motor_signals *signals);
/* Needs nothing in RAM, so that it still works after a fault. */
void motors_off(void);

#endif
