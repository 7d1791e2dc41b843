/* The swing-up. It is guarded, and not proven.
 *
 *     pumping     pushes in step with the pole until its energy is that of standing upright
 *     capturing   an LQR takes the machine from near the top into the certified region
 *     settling    the certificate's observer and controller run, until the observer has forgotten its start
 *
 * Only then does the rig count as holding. A pole that falls from the top has used up one try. */
#include "upright_private.h"

enum { PUMPING, CAPTURING, SETTLING };

#define WARMING_LAGS 6.0f /* of the tracker, before the first push */
#define LEAD 0.1f         /* radians of the swing's phase: a pole that stalls counts as turning back */
#define SHARPNESS 3.0f    /* how quickly the base's push changes sides as the pole passes the horizontal */
#define FALLEN 0.35f      /* radians beyond the angle of capture */
#define ROOM_RATE 4.0f    /* times the pole's own: how firmly the base is kept to its room */
#define TESTING_PUSH 2.0f /* times the least acceleration that the tracker takes note of */
#define ROOM_BRAKING 0.6f /* of what the fence counts on, so that the fence is not reached */

bool upright_swing_is_sane(const upright_swing_plan *plan, const upright_config *config) {
    size_t numbers_at = offsetof(upright_swing_plan, mechanics);
    return upright_fence_is_sane(&plan->fence, config) && plan->tries >= 1 && plan->ticks >= 1 &&
           plan->ticks <= UPRIGHT_MAX_RUN_TICKS && plan->pace > 0.0f && plan->pace <= 1.0f &&
           plan->mechanics.torque[UPRIGHT_GRAVITY] > 0.0f &&
           upright_all_finite((const uint8_t *)plan + numbers_at, sizeof *plan - numbers_at);
}

void upright_swing_start(upright_core *core) {
    upright_enter(core, UPRIGHT_SWINGING);
    core->fence = core->active->swing.fence;
    core->swinger = (upright_swinger){.direction = 1.0f, .phase = PUMPING};
    core->ticks_left = core->active->swing.ticks;
    upright_track_start(core);
    upright_record_start(core, core->ticks_left, true);
}

/* Then the machine is up, and losing the host is no reason to drop it. */
bool upright_swing_is_settling(const upright_core *core) {
    return core->mode == UPRIGHT_SWINGING && core->swinger.phase == SETTLING;
}

/* In radians a second, of small swings. */
static float own_rate(const upright_swing_plan *plan) {
    return sqrtf(plan->mechanics.torque[UPRIGHT_GRAVITY]);
}

/* The tracked motion, carried on through the inputs that are on their way. */
static upright_motion predicted(const upright_core *core) {
    const float nothing[UPRIGHT_COORDINATES] = {0.0f};
    upright_motion motion = core->swinger.tracked;
    for (uint32_t ago = core->config->delay_ticks; ago; ago--) {
        const upright_command *command = &core->queue[(core->tick - ago) % UPRIGHT_QUEUE_TICKS];
        if (command->is_rate) command = upright_applied(core, core->tick - 1u);
        upright_move(&core->active->swing.mechanics, &motion, command->input[0], nothing,
                     1.0f / core->config->rate_hz);
    }
    return motion;
}

static float pumping_push(upright_core *core, const upright_motion *at) {
    const upright_swing_plan *plan = &core->active->swing;
    upright_swinger *swinger = &core->swinger;
    float angle = at->position[UPRIGHT_POLE], c = upright_cosine(angle);
    float speed = at->rate[UPRIGHT_POLE] / own_rate(plan);
    /* Each direction is kept for a while, so that noise cannot flip it and a reversed motor shows. */
    bool may_turn = (float)(swinger->age - swinger->turned_at) * own_rate(plan) > core->config->rate_hz;
    if (may_turn && swinger->direction * (speed + LEAD * upright_sine(angle)) < 0.0f) {
        swinger->direction = -swinger->direction;
        swinger->turned_at = swinger->age;
    }
    /* Hanging at rest lacks 2. The surplus is for the friction on the way up. */
    float lacking = (1.0f + plan->surplus) * (1.0f - c) - 0.5f * speed * speed;
    float push = plan->push * swinger->direction * upright_clamp(plan->energy_gain * lacking, -1.0f, 1.0f);
    if (!plan->fence.has_base) return push;
    push *= upright_clamp(SHARPNESS * (plan->mechanics.lever > 0.0f ? -c : c), -1.0f, 1.0f);
    return push - plan->stiffness * at->position[UPRIGHT_BASE] - plan->damping * at->rate[UPRIGHT_BASE];
}

static float capturing_push(const upright_swing_plan *plan, const upright_motion *at) {
    return -upright_dot(plan->gains, at->position, UPRIGHT_COORDINATES) -
           upright_dot(plan->gains + UPRIGHT_COORDINATES, at->rate, UPRIGHT_COORDINATES);
}

/* The speed from which the base can still stop within `distance`, which is negative beyond the end. */
static float allowed_speed(const upright_swing_plan *plan, float distance) {
    float braking = ROOM_BRAKING * plan->fence.deceleration, gentle = braking / own_rate(plan);
    float speed = sqrtf(2.0f * braking * upright_abs(distance) + gentle * gentle) - gentle;
    return upright_clamp(distance < 0.0f ? -speed : speed, -plan->cruise, plan->cruise);
}

static float within_room(const upright_swing_plan *plan, const upright_motion *at, float push) {
    if (!plan->fence.has_base) return push;
    float place = at->position[UPRIGHT_BASE], speed = at->rate[UPRIGHT_BASE], rate = ROOM_RATE * own_rate(plan);
    return upright_clamp(push, rate * (-allowed_speed(plan, place - plan->room_low) - speed),
                         rate * (allowed_speed(plan, plan->room_high - place) - speed));
}

/* The bundle's variables as offsets. `motion` stands in for the readings, if given. */
static void variables_of(const upright_core *core, const upright_motion *motion, float *point) {
    const upright_bundle *bundle = core->active;
    upright_offsets(core, bundle, core->estimate, point);
    for (unsigned i = core->config->states; i < bundle->variables; i++) {
        point[i] = core->estimate[i] - bundle->extension.equilibrium[i];
    }
    for (unsigned k = 0; motion && k <= core->fence.has_base; k++) {
        point[core->fence.position[k]] = motion->position[k];
        point[core->fence.rate[k]] = motion->rate[k];
    }
}

/* As the tick of a rig that holds. `point` is the observer's prediction. */
static void act_as_certified(upright_core *core, const float *point, upright_command *command) {
    *command = (upright_command){.actor = ACTOR_PROBE, .is_rate = core->active->data.header.input_as_state};
    core->level_share = upright_evaluate(core->active, point, &core->nodes, command->input);
    if (!core->config->delay_ticks) upright_advance(core->active, point, command->input, core->expected);
}

/* False if the state has left the region again. The observer's error dies away only within it. */
static bool settle(upright_core *core, upright_command *command) {
    const upright_header *h = &core->active->data.header;
    float point[UPRIGHT_MAX_VARIABLES] = {0.0f};
    variables_of(core, NULL, point);
    upright_observe(core, point);
    act_as_certified(core, point, command);
    float share = upright_abs(core->level_share);
    core->dwell_ticks = share <= h->handover_level ? core->dwell_ticks + 1u : 0u;
    if (core->dwell_ticks > core->active->swing.settling_ticks && share <= h->catch_level) {
        upright_enter(core, UPRIGHT_HOLDING);
        command->actor = ACTOR_CERTIFIED;
    }
    return share <= h->trip_level;
}

static void swing(upright_core *core, upright_command *command) {
    const upright_swing_plan *plan = &core->active->swing;
    const upright_header *h = &core->active->data.header;
    upright_swinger *swinger = &core->swinger;
    upright_motion ahead = predicted(core);
    float point[UPRIGHT_MAX_VARIABLES] = {0.0f};
    variables_of(core, &ahead, point);
    core->level_share = upright_level_share(core->active, point, &core->nodes);
    *command = (upright_command){.actor = ACTOR_PROBE};
    if ((float)swinger->age * plan->pace < WARMING_LAGS) return;

    float push = capturing_push(plan, &ahead);
    bool is_near = upright_abs(ahead.position[UPRIGHT_POLE]) < plan->capture_angle;
    if (is_near && upright_abs(push) <= plan->capture_push) swinger->phase = CAPTURING;
    if (swinger->phase == CAPTURING && upright_abs(core->level_share) <= h->catch_level) {
        swinger->phase = SETTLING;
        core->dwell_ticks = 0;
        variables_of(core, &swinger->tracked, point);
        upright_observer_start(core, point);
        act_as_certified(core, point, command);
        return;
    }
    if (swinger->phase == PUMPING) push = pumping_push(core, &ahead);
    float input = upright_input_for(plan, &ahead, within_room(plan, &ahead, push));
    if (swinger->reversed_ticks && plan->fence.has_base) {
        /* Under a reversed motor every correction makes it worse, so the push is only enough to find that out. */
        float most = TESTING_PUSH * plan->notable[UPRIGHT_BASE] / upright_abs(plan->mechanics.force[0]);
        input = upright_clamp(input, -most, most);
    }
    /* What is still queued at the catch must be within the limits that the region is proven for. */
    if (!h->input_as_state) input = upright_clamp(input, h->input_low[0], h->input_high[0]);
    command->input[0] = upright_clamp(input, h->limit_low[0], h->limit_high[0]);
}

/* `before` is the pole's angle in the last tick. */
static void count_tries(upright_core *core, float before) {
    upright_swinger *swinger = &core->swinger;
    float angle = swinger->tracked.position[UPRIGHT_POLE];
    if (upright_abs(angle) <= core->active->swing.capture_angle + FALLEN) {
        swinger->was_on_top |= swinger->phase != PUMPING || angle * before < 0.0f;
    } else if (swinger->was_on_top) {
        swinger->was_on_top = false;
        swinger->phase = PUMPING;
        swinger->failed_tries++;
    }
}

static upright_fault watch(upright_core *core) {
    float before = core->swinger.tracked.position[UPRIGHT_POLE];
    upright_fault found = upright_track(core);
    if (found) return found;
    count_tries(core, before);
    if (upright_fence_is_reached(core)) return UPRIGHT_FAULT_TRAVEL;
    if (core->swinger.failed_tries >= core->active->swing.tries) return UPRIGHT_FAULT_OUT_OF_TRIES;
    return core->ticks_left <= 1u ? UPRIGHT_FAULT_OUT_OF_TIME : UPRIGHT_FAULT_NONE;
}

/* A brake needs a base that moves, and readings that can be believed. */
static bool can_brake(const upright_core *core, upright_fault cause) {
    if (cause == UPRIGHT_FAULT_ENCODER_JUMP || cause == UPRIGHT_FAULT_NOT_FINITE) return false;
    return core->swinger.stuck_ticks[UPRIGHT_BASE] <= core->active->swing.blocked_ticks / 2u;
}

void upright_swing_tick(upright_core *core, upright_command *command) {
    upright_swinger *swinger = &core->swinger;
    upright_estimate(core, core->active, core->estimate);
    swinger->age++;
    upright_fault found = watch(core);
    if (found) {
        *command = (upright_command){.actor = ACTOR_PROBE};
        if (can_brake(core, found)) {
            upright_break_off(core, found);
        } else {
            upright_latch(core, found);
        }
        return;
    }
    if (swinger->phase == SETTLING) {
        if (settle(core, command)) return;
        swinger->phase = CAPTURING;
    }
    for (unsigned k = 0; k <= core->fence.has_base; k++) {
        unsigned state = core->fence.rate[k];
        if (core->config->channel[state].sensing == UPRIGHT_VELOCITY) core->estimate[state] = swinger->tracked.rate[k];
    }
    swing(core, command);
}
