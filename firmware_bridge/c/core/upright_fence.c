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
           fence->most_input >= 0.0f &&
           upright_all_finite((const uint8_t *)fence + numbers_at, sizeof *fence - numbers_at);
}

static float pole_angle(const upright_core *core) {
    return core->senses.values[core->fence.position[UPRIGHT_POLE]] - core->fence.upright;
}

static float drift(const upright_core *core) {
    const upright_fence *fence = &core->fence;
    float turning = upright_differenced(core, fence->rate[UPRIGHT_POLE], fence->window_ticks);
    float moving = upright_differenced(core, fence->rate[UPRIGHT_BASE], fence->window_ticks);
    float mid_window = pole_angle(core) - 0.5f * turning * (float)fence->window_ticks / core->config->rate_hz;
    float s = upright_sine(mid_window);
    return (1.0f + fence->spread * s * s) * moving + fence->coupling * upright_cosine(mid_window) * turning;
}

/* Whether the base is beyond the fence, or the brake is needed now to keep it within. */
bool upright_fence_is_reached(const upright_core *core) {
    const upright_fence *fence = &core->fence;
    if (!fence->has_base) return false;
    float place = core->senses.values[fence->position[UPRIGHT_BASE]], speed = drift(core);
    float stop = place + fence->coupling * upright_sine(pole_angle(core)) +
                 speed * (fence->lag_s + 0.5f * upright_abs(speed) / fence->deceleration);
    return !(place >= fence->low && place <= fence->high && stop >= fence->low && stop <= fence->high);
}

/* Switches the actuator off, with the fault that the braking was for. */
void upright_brake_end(upright_core *core) {
    if (core->brake.cause) {
        upright_latch(core, core->brake.cause);
    } else {
        upright_enter(core, UPRIGHT_OFF);
    }
}

/* Ends a swing or a probe, by way of braking if there is a base. `cause` may be no fault. */
void upright_break_off(upright_core *core, upright_fault cause) {
    core->brake = (upright_brake){.sign = cause == UPRIGHT_FAULT_REVERSED ? -1.0f : 1.0f, .cause = cause};
    if (!core->fence.has_base || !upright_finite(drift(core))) {
        upright_brake_end(core);
        return;
    }
    core->brake.least_drift = upright_abs(drift(core));
    /* Long enough also to make up for a start in the wrong direction. */
    float seconds = (core->brake.least_drift + 2.0f * core->fence.most_rise) / core->fence.deceleration;
    seconds += (float)core->fence.calming_ticks / core->config->rate_hz;
    upright_enter(core, UPRIGHT_BRAKING);
    core->ticks_left = 1u + upright_ticks_in(core, seconds < LONGEST_BRAKING_S ? seconds : LONGEST_BRAKING_S);
}

/* A brake that speeds the base up is tried the other way round, and then given up. */
void upright_brake_tick(upright_core *core, upright_command *command) {
    const upright_fence *fence = &core->fence;
    upright_brake *brake = &core->brake;
    float speed = drift(core), size = upright_abs(speed);
    bool fails = !(size <= brake->least_drift + fence->most_rise);
    *command = (upright_command){.actor = ACTOR_PROBE};
    if (core->ticks_left <= 1u || (fails && brake->sign < 0.0f)) {
        if (brake->cause && brake->sign < 0.0f && !fails) brake->cause = UPRIGHT_FAULT_REVERSED;
        upright_brake_end(core);
        return;
    }
    if (fails) brake->sign = -1.0f;
    if (fails || size < brake->least_drift) brake->least_drift = size;
    command->input[0] = upright_clamp(-brake->sign * fence->gain * speed, -fence->most_input, fence->most_input);
}
