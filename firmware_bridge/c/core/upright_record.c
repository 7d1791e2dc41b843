/* Telemetry. Samples stay in a ring until the host acknowledges them, so a damaged frame loses
 * none. When the link is too slow, whole stretches are dropped: a learner needs long runs. */
#include "upright_private.h"

#define ACTOR_BITS 3u
#define FRAME_SAMPLE_BYTES 464u

/* A sample is one word of age and actor, then the states and the inputs. */
static uint32_t sample_words(const upright_core *core) {
    return 1u + core->config->states + core->config->inputs;
}

static uint32_t capacity(const upright_core *core) {
    return UPRIGHT_RING_WORDS / sample_words(core);
}

static uint32_t *sample(upright_core *core, uint32_t index) {
    return &core->recorder.ring[(core->recorder.oldest + index) % capacity(core) * sample_words(core)];
}

void upright_record_clear(upright_core *core) {
    upright_recorder *recorder = &core->recorder;
    recorder->oldest = recorder->held = recorder->acknowledged = recorder->age = 0;
    recorder->running = recorder->dropping = false;
    core->peak_level_share = 0.0f;
    core->worst_tick_ns = 0;
    core->host_was_lost = false;
}

void upright_record_start(upright_core *core, uint32_t ticks, bool follows_activity) {
    upright_record_clear(core);
    core->recorder.ticks = ticks;
    core->recorder.follows_activity = follows_activity;
    core->recorder.running = true;
}

void upright_record_tick(upright_core *core) {
    upright_recorder *recorder = &core->recorder;
    if (!recorder->running) return;
    if (!recorder->age) recorder->start_tick = core->tick;
    if (recorder->held == capacity(core)) recorder->dropping = true;
    if (recorder->held <= capacity(core) / 4u) recorder->dropping = false;
    if (!recorder->dropping) {
        const upright_command *applied = upright_applied(core, core->tick);
        uint32_t *words = sample(core, recorder->held++), states = core->config->states;
        words[0] = recorder->age << ACTOR_BITS | applied->actor;
        memcpy(words + 1, core->estimate, 4u * states);
        memcpy(words + 1 + states, applied->input, 4u * core->config->inputs);
    }
    if (++recorder->age == recorder->ticks) recorder->running = false;
}

/* The host has this recording's first `samples`. False if it cannot have. */
bool upright_record_acknowledge(upright_core *core, uint32_t samples) {
    upright_recorder *recorder = &core->recorder;
    uint32_t fresh = samples - recorder->acknowledged;
    if (fresh > recorder->held) return false;
    recorder->oldest = (recorder->oldest + fresh) % capacity(core);
    recorder->held -= fresh;
    recorder->acknowledged = samples;
    return true;
}

uint32_t upright_record_frame_samples(const upright_core *core) {
    return FRAME_SAMPLE_BYTES / (4u * sample_words(core) - 3u);
}

/* Adds the oldest samples to the answer, as far as they are consecutive. */
void upright_record_answer(upright_core *core, uint32_t most) {
    const upright_recorder *recorder = &core->recorder;
    if (most > recorder->held) most = recorder->held;
    if (!most) return;
    uint32_t age = sample(core, 0)[0] >> ACTOR_BITS, first_tick = recorder->start_tick + age;
    upright_answer_add(&core->link, &first_tick, 4);
    for (uint32_t k = 0; k < most; k++) {
        const uint32_t *words = sample(core, k);
        if (words[0] >> ACTOR_BITS != age + k) break;
        uint8_t actor = words[0] & ((1u << ACTOR_BITS) - 1u);
        upright_answer_add(&core->link, &actor, 1);
        upright_answer_add(&core->link, words + 1, 4u * sample_words(core) - 4u);
    }
}
