/* The part of the core's memory that serves the swing-up, its fence and steering. See upright_state.h. */
#ifndef UPRIGHT_SWING_STATE_H
#define UPRIGHT_SWING_STATE_H

#include "upright.h"

#define UPRIGHT_ROUTE_NUMBERS 55

/* The coordinates of a machine that swings. The base is the cart or the arm, where there is one. */
enum { UPRIGHT_POLE, UPRIGHT_BASE, UPRIGHT_COORDINATES };

/* With s and c the sine and cosine of the pole's angle from upright, w its rate, q and v the base's
 * offset and rate, and u the input:
 *
 *     (1 + spread s^2) v' + coupling c w' = force . (u, v, sign v, s w^2, s c v w, q)
 *                         w' + lever c v' = torque . (u, w, sign w, s, s c v^2)              */
typedef struct {
    float spread, coupling, lever, force[6], torque[5];
} upright_mechanics;

/* Keeps a base within its travel, and brakes it. firmware_bridge/bundles/swing_layout.py has the same fields. */
typedef struct {
    uint8_t position[UPRIGHT_COORDINATES], rate[UPRIGHT_COORDINATES]; /* which states they are */
    uint8_t has_base, window_ticks;
    uint16_t calming_ticks; /* that the brake needs once it is off its limit */
    float upright, spread, coupling;
    float low, high, rocking;     /* a braked base still rocks by so much as the pole swings */
    float deceleration, lag_s;    /* that the brake is sure of, and after how long */
    float gain, most_input;       /* the brake's input is -gain * drift */
    float noise, rise;            /* of the drift; and what a unit of input adds to it within the lag */
} upright_fence;

/* A bundle's plan for the swing. A push is an acceleration: the base's, or else the input's share of the pole's. */
typedef struct {
    upright_fence fence;
    uint32_t plain_crc; /* of the same bundle without this plan, by which the host knows its certificate */
    uint32_t ticks, tries, settling_ticks, blocked_ticks;
    upright_mechanics mechanics;
    float pace; /* of the tracker: the share of its error that goes in a tick */
    float push, energy_gain, surplus, stiffness, damping;
    float room_low, room_high, cruise; /* the base's offsets and speed, that the pushes are meant to keep */
    float gains[2 * UPRIGHT_COORDINATES], capture_angle, capture_push;
    float top_speed[UPRIGHT_COORDINATES], resolution[UPRIGHT_COORDINATES];
    float notable[UPRIGHT_COORDINATES]; /* an acceleration that friction cannot explain */
    float gravity_doubt;
} upright_swing_plan;

typedef struct {
    float position[UPRIGHT_COORDINATES], rate[UPRIGHT_COORDINATES];
} upright_motion;

typedef struct {
    upright_motion tracked;
    float missed[UPRIGHT_COORDINATES]; /* the acceleration that the model misses */
    float driven[3];                   /* the one that the input should give, lagged as `missed` is */
    float reading[UPRIGHT_COORDINATES], anchor[UPRIGHT_COORDINATES];
    uint32_t still_ticks[UPRIGHT_COORDINATES], stuck_ticks[UPRIGHT_COORDINATES], reversed_ticks;
    uint32_t age, turned_at, failed_tries;
    float direction;
    uint8_t phase;
    bool was_on_top;
} upright_swinger;

typedef struct {
    float sign, least_drift, most_rise, sway, most_sway;
    uint32_t ticks;      /* that it brakes at least */
    upright_fault cause; /* latched when the braking ends */
    bool has_turned;     /* whether this is the second sign that is tried */
} upright_brake;

typedef struct {
    uint32_t step_ticks, ticks, age;
    float numbers[UPRIGHT_ROUTE_NUMBERS]; /* the gains, then the pushes */
} upright_route;

#endif
