/* From an effort to the pins of a motor driver that takes PWM. Every board with such a driver shares this. */
#ifndef UPRIGHT_BRIDGE_H
#define UPRIGHT_BRIDGE_H

#include <stdbool.h>
#include <stdint.h>

typedef enum {
    UPRIGHT_PWM_DIRECTION, /* a pulse for the size, and the first level high for a positive effort */
    UPRIGHT_PWM_IN1_IN2,   /* the same, with the second level high for a negative one */
    UPRIGHT_TWO_PWM,       /* one pin stays high; the other is low for the size, and brakes in between */
    UPRIGHT_BIPOLAR        /* one pulse, which is midway for no effort */
} upright_bridge_kind;

typedef struct {
    upright_bridge_kind kind;
    float counts_per_unit; /* of effort */
    uint16_t zero_counts;  /* the pulse that the driver reads as no command */
    uint16_t span_counts;  /* from there to its full command */
    uint16_t period_counts;
} upright_bridge;

typedef struct {
    uint16_t pulse[2];
    bool level[2];
} upright_bridge_signals;

static inline upright_bridge_signals upright_bridge_drive(const upright_bridge *bridge, float effort, bool enabled)
{
    const float wanted = (effort < 0.0f ? -effort : effort) * bridge->counts_per_unit, most = bridge->span_counts;
    /* Rounded toward zero, so that rounding cannot pass the input's limit. A NaN fails both tests. */
    const uint16_t size = (uint16_t)(wanted < most ? wanted : wanted >= most ? most : 0.0f);
    const bool forward = effort > 0.0f;
    upright_bridge_signals signals = {{bridge->zero_counts, 0}, {false, false}};

    if (!enabled) {
        if (bridge->kind == UPRIGHT_TWO_PWM) {
            signals.pulse[0] = 0; /* many such bridges have no enable, and coast while both pins are low */
        }
    } else if (bridge->kind == UPRIGHT_TWO_PWM) {
        signals.pulse[!forward] = bridge->period_counts;
        signals.pulse[forward] = (uint16_t)(bridge->period_counts - bridge->zero_counts - size);
    } else if (bridge->kind == UPRIGHT_BIPOLAR) {
        signals.pulse[0] = (uint16_t)(forward ? bridge->zero_counts + size : bridge->zero_counts - size);
    } else {
        signals.pulse[0] = (uint16_t)(bridge->zero_counts + size);
        signals.level[0] = forward;
        signals.level[1] = !forward;
    }
    return signals;
}

#endif
