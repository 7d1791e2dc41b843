/* What the swing-up knows of the machine: its model, a tracker that holds for the whole turn, and what the tracker's
 * surprises say has gone wrong. Positions are offsets from the equilibrium. */
#include "upright_private.h"

#define JUMP_FACTOR 3.0f     /* times the top speed */
#define REVERSED_SHARE 1.4f  /* of what the input should do: a block misses 1, and a reversal 2 */
#define REVERSED_LAGS 8.0f   /* of the tracker, so that the jolt of a sudden block or a knock has passed */
#define MOVING_LAGS 3.0f

/* The right sides of the two equations of upright_mechanics, with no input, and their left sides' matrix. */
typedef struct {
    float force, torque, inertia, coupling, lever;
} loads;

static float sign_of(float x) { return x > 0.0f ? 1.0f : x < 0.0f ? -1.0f : 0.0f; }

/* `sliding` is the base's rate, as far as its dry friction is concerned. */
static loads loads_at(const upright_mechanics *m, const upright_motion *at, float sliding) {
    float s = upright_sine(at->position[UPRIGHT_POLE]), c = upright_cosine(at->position[UPRIGHT_POLE]);
    float w = at->rate[UPRIGHT_POLE], v = at->rate[UPRIGHT_BASE];
    const float force[5] = {v, sign_of(sliding), s * w * w, s * c * v * w, at->position[UPRIGHT_BASE]};
    const float torque[4] = {w, sign_of(w), s, s * c * v * v};
    return (loads){upright_dot(m->force + 1, force, 5), upright_dot(m->torque + 1, torque, 4),
                   1.0f + m->spread * s * s, m->coupling * c, m->lever * c};
}

static void solve(const loads *on, float force, float torque, float *acceleration) {
    acceleration[UPRIGHT_BASE] = (force - on->coupling * torque) / (on->inertia - on->coupling * on->lever);
    acceleration[UPRIGHT_POLE] = torque - on->lever * acceleration[UPRIGHT_BASE];
}

/* Moves `motion` on under `input`, and under `missed` accelerations that the model lacks. */
void upright_move(const upright_mechanics *m, upright_motion *motion, float input, const float *missed,
                  float seconds) {
    upright_motion midway = *motion;
    for (unsigned k = 0; k < UPRIGHT_COORDINATES; k++) midway.position[k] += 0.5f * seconds * motion->rate[k];
    loads on = loads_at(m, &midway, midway.rate[UPRIGHT_BASE]);
    float acceleration[UPRIGHT_COORDINATES];
    solve(&on, on.force + m->force[0] * input, on.torque + m->torque[0] * input, acceleration);
    for (unsigned k = 0; k < UPRIGHT_COORDINATES; k++) {
        motion->rate[k] += seconds * (acceleration[k] + missed[k]);
        motion->position[k] = midway.position[k] + 0.5f * seconds * motion->rate[k];
    }
    motion->position[UPRIGHT_POLE] = upright_wrap(motion->position[UPRIGHT_POLE]);
}

/* The input that gives this push. A base at rest is helped over its friction in the push's direction. */
float upright_input_for(const upright_swing_plan *plan, const upright_motion *at, float push) {
    const upright_mechanics *m = &plan->mechanics;
    if (!plan->fence.has_base) return push / m->torque[0];
    loads on = loads_at(m, at, at->rate[UPRIGHT_BASE] + push * plan->fence.lag_s);
    return (on.inertia * push + on.coupling * (on.torque - on.lever * push) - on.force) / m->force[0];
}

static float difference(const upright_core *core, unsigned k, float to, float from) {
    return core->config->channel[core->fence.position[k]].wraps ? upright_wrap(to - from) : to - from;
}

static float reading_of(const upright_core *core, unsigned k) {
    unsigned state = core->fence.position[k];
    return difference(core, k, core->senses.values[state], core->active->extension.equilibrium[state]);
}

void upright_track_start(upright_core *core) {
    upright_swinger *swinger = &core->swinger;
    for (unsigned k = 0; k <= core->fence.has_base; k++) {
        swinger->tracked.position[k] = swinger->reading[k] = swinger->anchor[k] = reading_of(core, k);
        swinger->tracked.rate[k] = upright_differenced(core, core->fence.rate[k], core->fence.window_ticks);
    }
}

/* A critically damped g-h-k filter on each position, around the model. */
static void correct(upright_core *core, unsigned k, float reading) {
    upright_swinger *swinger = &core->swinger;
    float pace = core->active->swing.pace, kept = 1.0f - pace, rate_hz = core->config->rate_hz;
    float surprise = difference(core, k, reading, swinger->tracked.position[k]);
    swinger->tracked.position[k] = reading - kept * kept * kept * surprise;
    swinger->tracked.rate[k] += 1.5f * pace * pace * (1.0f + kept) * rate_hz * surprise;
    swinger->missed[k] += pace * pace * pace * rate_hz * rate_hz * surprise;
}

static void watch_stillness(upright_core *core, unsigned k, float reading) {
    const upright_swing_plan *plan = &core->active->swing;
    upright_swinger *swinger = &core->swinger;
    if (upright_abs(difference(core, k, reading, swinger->anchor[k])) > plan->resolution[k]) {
        swinger->anchor[k] = reading;
        swinger->still_ticks[k] = swinger->stuck_ticks[k] = 0;
        return;
    }
    swinger->still_ticks[k]++;
    if (upright_abs(swinger->missed[k]) > plan->notable[k]) swinger->stuck_ticks[k]++;
}

/* Whether the driven coordinate has for some time gone against the input. */
static bool is_reversed(upright_core *core, float input) {
    const upright_swing_plan *plan = &core->active->swing;
    const upright_mechanics *m = &plan->mechanics;
    upright_swinger *swinger = &core->swinger;
    unsigned k = plan->fence.has_base;
    loads on = loads_at(m, &swinger->tracked, 0.0f);
    float acceleration[UPRIGHT_COORDINATES];
    solve(&on, m->force[0] * input, m->torque[0] * input, acceleration);
    float driven = acceleration[k];
    for (unsigned stage = 0; stage < 3u; stage++) {
        driven = swinger->driven[stage] += plan->pace * (driven - swinger->driven[stage]);
    }
    if (upright_abs(driven) < plan->notable[k]) return false;
    float doubt = plan->gravity_doubt * upright_abs(upright_sine(swinger->tracked.position[UPRIGHT_POLE]));
    bool is_moving = (float)swinger->still_ticks[k] * plan->pace < MOVING_LAGS;
    if (is_moving && -swinger->missed[k] * sign_of(driven) > REVERSED_SHARE * upright_abs(driven) + doubt) {
        swinger->reversed_ticks++;
    } else if (swinger->reversed_ticks) {
        swinger->reversed_ticks--;
    }
    return (float)swinger->reversed_ticks * plan->pace > REVERSED_LAGS;
}

/* Halfway to being sure of it. */
bool upright_seems_reversed(const upright_core *core) {
    return (float)core->swinger.reversed_ticks * core->active->swing.pace > 0.5f * REVERSED_LAGS;
}

/* Takes in this tick's readings. Returns what is wrong with the machine, if anything. */
upright_fault upright_track(upright_core *core) {
    const upright_swing_plan *plan = &core->active->swing;
    upright_swinger *swinger = &core->swinger;
    float input = upright_applied(core, core->tick - 1u)->input[0], tick_s = 1.0f / core->config->rate_hz;
    upright_fault found = UPRIGHT_FAULT_NONE;
    upright_move(&plan->mechanics, &swinger->tracked, input, swinger->missed, tick_s);
    for (unsigned k = 0; k <= plan->fence.has_base; k++) {
        float reading = reading_of(core, k), stride = difference(core, k, reading, swinger->reading[k]);
        if (upright_abs(stride) > JUMP_FACTOR * plan->top_speed[k] * tick_s + 2.0f * plan->resolution[k]) {
            return UPRIGHT_FAULT_ENCODER_JUMP;
        }
        swinger->reading[k] = reading;
        correct(core, k, reading);
        if (!upright_finite(swinger->tracked.rate[k])) return UPRIGHT_FAULT_NOT_FINITE;
        watch_stillness(core, k, reading);
        if (swinger->stuck_ticks[k] > plan->blocked_ticks) found = UPRIGHT_FAULT_BLOCKED;
        if (upright_abs(swinger->tracked.rate[k]) > plan->top_speed[k]) found = UPRIGHT_FAULT_TOO_FAST;
    }
    return is_reversed(core, input) ? UPRIGHT_FAULT_REVERSED : found;
}
