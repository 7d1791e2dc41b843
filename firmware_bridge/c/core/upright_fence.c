/* The fence and the brake of a cart or an arm, for the swing-up and for a fenced probe.
 *
 * Both go by the drift: the base's momentum over its inertia. Only the motor and friction change it, however the pole
 * swings, so a base with no drift stays where it is once the motor is off. */
#include "upright_private.h"

#define LONGEST_BRAKING_S 3.0f

bool upright_all_finite(const void *numbers, size_t bytes) {
    for (size_t at = 0; at < bytes; at += 4u) {
        float value;
        memcpy(&value, (const uint8_t *)numbers + at, 4);
        if (!upright_finite(value)) return false;
    }
    return true;
}

bool upright_fence_is_sane(const upright_fence *fence, const upright_config *config) {
    for (unsigned k = 0; k < UPRIGHT_COORDINATES; k++) {
        if (fence->position[k] >= config->states || fence->rate[k] >= config->states) return false;
    }
    size_t numbers_at = offsetof(upright_fence, upright);
    return config->inputs == 1 && fence->has_base <= 1 && fence->window_ticks >= 1 &&
           fence->window_ticks <= UPRIGHT_MAX_WINDOW_TICKS && fence->deceleration > 0.0f &&
           fence->most_input >= 0.0f && fence->noise >= 0.0f && fence->rise >= 0.0f &&
           upright_all_finite((const uint8_t *)fence + numbers_at, sizeof *fence - numbers_at);
}

static float pole_angle(const upright_core *core) {
    return core->senses.values[core->fence.position[UPRIGHT_POLE]] - core->fence.upright;
}

/* The pole's share of the drift goes to `sway`. */
static float drift(const upright_core *core, float *sway) {
    const upright_fence *fence = &core->fence;
    float turning = upright_differenced(core, fence->rate[UPRIGHT_POLE], fence->window_ticks);
    float moving = upright_differenced(core, fence->rate[UPRIGHT_BASE], fence->window_ticks);
    float mid_window = pole_angle(core) - 0.5f * turning * (float)fence->window_ticks / core->config->rate_hz;
    float s = upright_sine(mid_window);
    *sway = fence->coupling * upright_cosine(mid_window) * turning;
    return (1.0f + fence->spread * s * s) * moving + *sway;
}

/* Whether the base is beyond the fence, or the brake is needed now to keep it within. */
bool upright_fence_is_reached(const upright_core *core) {
    const upright_fence *fence = &core->fence;
    if (!fence->has_base) return false;
    float place = core->senses.values[fence->position[UPRIGHT_BASE]], sway, speed = drift(core, &sway);
    float stop = place + fence->coupling * upright_sine(pole_angle(core)) +
                 speed * (fence->lag_s + 0.5f * upright_abs(speed) / fence->deceleration);
    return !(place >= fence->low && stop - fence->rocking >= fence->low && place <= fence->high &&
             stop + fence->rocking <= fence->high);
}

/* Switches the actuator off, with the fault that the braking was for. */
void upright_brake_end(upright_core *core) {
    if (core->brake.cause) {
        upright_latch(core, core->brake.cause);
    } else {
        upright_enter(core, UPRIGHT_OFF);
    }
}

/* Starts braking with this sign. The latest inputs may still raise the drift before the brake is seen to act. */
static void try_braking(upright_core *core, float sign, float size) {
    const upright_fence *fence = &core->fence;
    float largest = 0.0f;
    for (unsigned k = 0; k < UPRIGHT_QUEUE_TICKS; k++) {
        if (upright_abs(core->output[k].input[0]) > largest) largest = upright_abs(core->output[k].input[0]);
    }
    core->brake.sign = sign;
    core->brake.least_drift = size;
    core->brake.most_rise = fence->noise + fence->rise * largest;
    float seconds = (size + core->brake.most_rise) / fence->deceleration;
    if (!(seconds < LONGEST_BRAKING_S)) seconds = LONGEST_BRAKING_S;
    core->brake.ticks = fence->calming_ticks + upright_ticks_in(core, seconds);
}

/* Ends a swing or a probe, by way of braking if there is a base. `cause` may be no fault. */
void upright_break_off(upright_core *core, upright_fault cause) {
    if (core->mode == UPRIGHT_BRAKING) return;
    core->brake = (upright_brake){.cause = cause};
    if (!core->fence.has_base) {
        upright_brake_end(core);
        return;
    }
    bool seems_reversed =
        cause == UPRIGHT_FAULT_REVERSED || (core->mode == UPRIGHT_SWINGING && upright_seems_reversed(core));
    try_braking(core, seems_reversed ? -1.0f : 1.0f, upright_abs(drift(core, &core->brake.sway)));
    upright_enter(core, UPRIGHT_BRAKING);
    core->ticks_left = 1u + upright_ticks_in(core, LONGEST_BRAKING_S);
}

/* A brake that speeds the base up is tried the other way round, and then given up. One that works ends as the pole
 * turns back: then the drift is the base's own speed, however wrong the model's coupling is. */
void upright_brake_tick(upright_core *core, upright_command *command) {
    const upright_fence *fence = &core->fence;
    upright_brake *brake = &core->brake;
    float swayed = brake->sway, speed = drift(core, &brake->sway), size = upright_abs(speed);
    if (upright_abs(brake->sway) > brake->most_sway) brake->most_sway = upright_abs(brake->sway);
    if (size < brake->least_drift) brake->least_drift = size;
    if (brake->ticks) brake->ticks--;
    bool fails = !(size <= brake->least_drift + brake->most_rise + brake->most_sway);
    bool is_done = !brake->ticks && swayed * brake->sway <= 0.0f;
    *command = (upright_command){.actor = ACTOR_PROBE};
    if (fails && !brake->has_turned && upright_finite(size) && core->ticks_left > 1u) {
        brake->has_turned = true;
        try_braking(core, -brake->sign, size);
    } else if (fails || is_done || core->ticks_left <= 1u) {
        if (brake->sign < 0.0f && !fails) brake->cause = UPRIGHT_FAULT_REVERSED;
        upright_brake_end(core);
        return;
    }
    command->input[0] = upright_clamp(-brake->sign * fence->gain * speed, -fence->most_input, fence->most_input);
}
