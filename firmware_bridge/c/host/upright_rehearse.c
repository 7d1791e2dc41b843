/* A swing-up rehearsed for bundles/swing_plan.py: the core's own tick, around a simulated machine. */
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
