/* The core's own code around a simulated machine: a swing-up for bundles/swing_plan.py, and a move for
 * bundles/rehearsal.py. */
#include "upright_host.h"

#define SUBSTEPS 2

/* `REHEARSAL` in bundles/swing_layout.py. */
typedef struct {
    upright_mechanics machine;
    upright_motion start;
    float noise[UPRIGHT_COORDINATES];
    float following, deadband; /* the share of the way to its command that the driver goes in a tick */
    uint32_t holds, ticks, failed_tries; /* what came of it */
    float lowest, highest;               /* of the base's offset */
} rehearsal;

static int32_t nearest_count(float counts) {
    float within = upright_finite(counts) ? upright_clamp(counts, -2e9f, 2e9f) : 0.0f;
    return (int32_t)(within + (within < 0.0f ? -0.5f : 0.5f));
}

static void read_sensors(const upright_core *core, const rehearsal *run, const upright_motion *motion,
                         uint32_t *random, upright_sensors *sensors) {
    const upright_fence *fence = &core->active->swing.fence;
    for (unsigned k = 0; k <= fence->has_base; k++) {
        unsigned state = fence->position[k];
        const upright_channel *channel = &core->config->channel[state];
        *random = *random * 1664525u + 1013904223u;
        float noise = run->noise[k] * ((float)(*random >> 8) / 8388608.0f - 1.0f);
        sensors->values[state] = core->active->extension.equilibrium[state] + motion->position[k] + noise;
        sensors->values[fence->rate[k]] = motion->rate[k];
        if (channel->sensing != UPRIGHT_ENCODER) continue;
        int32_t counts = nearest_count((sensors->values[state] - channel->zero_rest) / channel->step);
        sensors->counts[state] = channel->sign * (counts - channel->zero_counts);
    }
}

EXPORT size_t upright_rehearsal_core_size(void) { return sizeof(upright_core); }

/* False if the core refuses the rig or the bundle. */
EXPORT bool upright_rehearse(upright_core *core, const upright_config *config, const uint8_t *bytes, size_t length,
                             rehearsal *run) {
    upright_bundle *bundle = &core->bundles[0];
    if (!upright_init(core, config, NULL) || length > UPRIGHT_MAX_BUNDLE_BYTES) return false;
    memcpy(bundle->data.bytes, bytes, length);
    if (upright_bundle_open(bundle, (uint32_t)length, bundle->data.header.crc, config) || !bundle->swings) return false;
    core->active = core->confirmed = bundle;

    const float nothing[UPRIGHT_COORDINATES] = {0.0f};
    upright_motion motion = run->start;
    upright_sensors sensors = {.emergency_stop = false};
    upright_drive drive;
    uint32_t random = 0;
    float input = 0.0f;
    read_sensors(core, run, &motion, &random, &sensors);
    upright_tick(core, &sensors, &drive);
    upright_swing_start(core);
    run->lowest = run->highest = 0.0f;
    while (core->mode == UPRIGHT_SWINGING) {
        core->link.silent_ticks = 0;
        read_sensors(core, run, &motion, &random, &sensors);
        upright_tick(core, &sensors, &drive);
        float command = upright_applied(core, core->tick)->input[0];
        input += run->following * (command - upright_clamp(command, -run->deadband, run->deadband) - input);
        for (unsigned step = 0; step < SUBSTEPS; step++) {
            float before = motion.position[UPRIGHT_POLE];
            upright_move(&run->machine, &motion, input, nothing, 1.0f / (SUBSTEPS * config->rate_hz));
            /* An encoder counts on through whole turns. */
            motion.position[UPRIGHT_POLE] = before + upright_wrap(motion.position[UPRIGHT_POLE] - before);
        }
        if (motion.position[UPRIGHT_BASE] < run->lowest) run->lowest = motion.position[UPRIGHT_BASE];
        if (motion.position[UPRIGHT_BASE] > run->highest) run->highest = motion.position[UPRIGHT_BASE];
    }
    run->holds = core->mode == UPRIGHT_HOLDING;
    run->ticks = core->swinger.age;
    run->failed_tries = core->swinger.failed_tries;
    return true;
}

/* An Euler step of the bundle's own model, at the nodes that upright_restrain has left. */
static void follow_mean(const upright_bundle *bundle, const float *value, const float *input, float seconds,
                        float *state) {
    const upright_header *h = &bundle->data.header;
    for (unsigned e = 0, at = bundle->equations_at; e < h->equations; e++) {
        const uint16_t *head = &bundle->data.halves[2u * at], *end = head + 2;
        const uint16_t *node = head + 2u * UPRIGHT_EQUATION_WORDS;
        unsigned i = head[0], rank = head[1], terms = end[h->inputs];
        at += UPRIGHT_EQUATION_WORDS + (terms + 1u) / 2u;
        for (unsigned j = 0, k = 0; j <= h->inputs; j++) {
            float weight = j ? (input[j - 1u] - bundle->extension.held[j - 1u]) / h->span[j - 1u] : 1.0f;
            for (; k < end[j]; k++) state[i] += seconds * weight * bundle->data.floats[at + k] * value[node[k]] / h->scale[i];
        }
        at += terms * (1u + rank);
    }
}

/* From rest, behind the core's barrier at this rate. `pushes` has a row of inputs for each step, in spans. `path` gets
 * a row of the states and then the inputs, as offsets. False if the core refuses the bundle. */
EXPORT bool upright_rehearse_move(const uint8_t *bytes, size_t length, float barrier_rate, float step_s, size_t steps,
                                  const float *pushes, float *path) {
    upright_bundle bundle;
    upright_nodes nodes;
    upright_header *h = &bundle.data.header;
    if (!upright_host_open(&bundle, bytes, length)) return false;
    h->barrier_rate = barrier_rate;
    float state[UPRIGHT_MAX_VARIABLES] = {0.0f}, certified[UPRIGHT_MAX_INPUTS], input[UPRIGHT_MAX_INPUTS];
    while (steps--) {
        float share = upright_evaluate(&bundle, state, &nodes, certified);
        for (unsigned j = 0; j < h->inputs; j++) {
            float held = bundle.extension.held[j], wish = (certified[j] - held) / h->span[j] + *pushes++;
            input[j] = held + h->span[j] * upright_clamp(wish, h->box_low[j], h->box_high[j]);
        }
        if (!upright_restrain(&bundle, &nodes, share, certified, input)) memcpy(input, certified, sizeof input);
        for (unsigned i = 0; i < bundle.variables; i++) *path++ = state[i];
        for (unsigned j = 0; j < h->inputs; j++) *path++ = input[j] - bundle.extension.held[j];
        follow_mean(&bundle, nodes.value, input, step_s, state);
        /* A step is longer than a tick, so one that ends outside the region is pulled back in. */
        float excess = upright_level_share(&bundle, state, &nodes) / h->handover_level;
        for (unsigned i = 0; excess > 1.0f && i < bundle.variables; i++) state[i] /= sqrtf(excess);
    }
    return true;
}
