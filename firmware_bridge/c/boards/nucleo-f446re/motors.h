/* The motor drivers: the PWM and the plain pins of each, and one enable for all. */
#ifndef MOTORS_H
#define MOTORS_H

#include "chip.h"
#include "upright.h"
#include "upright_bridge.h"

typedef struct {
    upright_bridge bridge;
    uint8_t pulses, levels; /* how many of each pair this kind of driver has */
    chip_pwm pwm[2];
    chip_pin pin[2];
} motor_wiring;

/* A drive as the pins show it, worked out in advance so that the tick's interrupt only has to copy it. */
typedef struct {
    upright_bridge_signals motor[UPRIGHT_MAX_INPUTS];
    uint16_t enabled; /* as wide as the pulses, so that there is no padding to compare */
} motor_signals;

void motors_start(void);
/* A driver that is slow to answer its enable gets it, with no command, as soon as the rig is `armed`. */
motor_signals motors_signals(const upright_drive *drive, bool armed);
void motors_apply(const motor_signals *signals);
/* Reads nothing in RAM, so that it still works after a fault. It does need a stack. */
void motors_off(void);

#endif
