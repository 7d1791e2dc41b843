/* Checks a bundle once, so that the tick can trust every index in it and its total work. */
#include "upright_private.h"

static bool within(float x, float low, float high) { return x >= low && x <= high; }

static upright_result match_rig(const upright_header *h, const upright_config *config) {
    if (h->states != config->states || h->inputs != config->inputs ||
        memcmp(h->names, config->names, UPRIGHT_NAMES_BYTES) != 0) {
        return RESULT_OTHER_NAMES;
    }
    for (unsigned j = 0; j < h->inputs; j++) {
        /* Only about an equilibrium may the limits leave out 0. */
        if (!within(h->limit_low[j], config->input_low[j], h->format == 1 ? 0.0f : h->limit_high[j]) ||
            !within(h->limit_high[j], h->format == 1 ? 0.0f : h->limit_low[j], config->input_high[j])) {
            return RESULT_HIGHER_LIMIT;
        }
    }
    if (h->rate_hz != config->rate_hz || h->delay_ticks != config->delay_ticks) {
        return RESULT_OTHER_TIMING;
    }
    for (unsigned i = 0; i < h->states; i++) {
        const upright_channel *channel = &config->channel[i];
        if (h->sensing[i] != channel->sensing || h->source[i] != channel->source ||
            h->step[i] != channel->step) {
            return RESULT_OTHER_SENSORS;
        }
    }
    return RESULT_OK;
}

static bool header_is_sane(const upright_bundle *bundle, unsigned leaves) {
    const upright_header *h = &bundle->data.header;
    const float *held = bundle->extension.held;
    float highest_handover = bundle->recovery.is_banded ? h->trip_level : 1.0f;
    for (unsigned j = 0; j < h->inputs; j++) {
        if (!(within(held[j], h->input_low[j], h->input_high[j]) && h->span[j] > 0.0f &&
              within(h->box_low[j], -4.0f, 0.0f) && within(h->box_high[j], 0.0f, 4.0f))) {
            return false;
        }
    }
    return h->window_ticks >= 1 && h->window_ticks <= UPRIGHT_MAX_WINDOW_TICKS &&
           h->policy <= POLICY_PAPER && h->input_as_state <= 1 && h->moves >= 1 &&
           h->dither_ticks >= 1 && leaves <= h->hold_nodes && h->hold_nodes <= h->nodes &&
           h->nodes <= UPRIGHT_MAX_NODES && h->lyapunov_terms <= h->hold_nodes &&
           h->controller_terms <= h->hold_nodes && h->catch_level > 0.0f &&
           within(h->handover_level, h->catch_level, highest_handover) && h->trip_level >= 1.0f &&
           upright_finite(h->trip_level);
}

/* The observer takes each queued input to be the one that acts, so no later clamp may change it. */
static bool extension_is_sane(const upright_bundle *bundle) {
    const upright_header *h = &bundle->data.header;
    const upright_extension *extension = &bundle->extension;
    bool may_widen = h->format >= 3 && !bundle->recovery.is_banded;
    for (unsigned j = 0; j < h->inputs; j++) {
        bool as_limited = h->input_low[j] == h->limit_low[j] && h->input_high[j] == h->limit_high[j];
        bool is_within = h->input_low[j] >= h->limit_low[j] && h->input_high[j] <= h->limit_high[j];
        if (!(may_widen ? is_within : as_limited) && !h->input_as_state) return false;
    }
    return extension->guard_tries >= 1 && extension->guard_tries <= UPRIGHT_MAX_GUARD_TRIES &&
           extension->nonlinear_terms <= UPRIGHT_MAX_NONLINEAR_TERMS;
}

static bool recovery_is_sane(const upright_header *h, const upright_recovery *recovery) {
    for (unsigned j = 0; j < h->inputs; j++) {
        if (!(recovery->band[j] >= 0.0f && upright_finite(recovery->band[j]))) return false;
    }
    if (recovery->is_banded && (h->input_as_state || h->policy != POLICY_BARRIER)) return false;
    return recovery->trip_level >= h->trip_level && upright_finite(recovery->trip_level) &&
           within(recovery->calm_level, h->handover_level, h->trip_level) && recovery->settling_ticks;
}

/* The work of one tick of the observer's model, or 0 if a monomial is malformed. */
static uint32_t walk_monomials(const upright_bundle *bundle) {
    uint32_t n = bundle->variables, width = n + bundle->data.header.inputs;
    uint32_t terms = bundle->extension.nonlinear_terms;
    uint32_t work = 60u + n * (45u + 5u * width) + (terms ? n * (25u + 5u * terms) : 0u);
    const uint8_t *monomial = bundle->data.bytes + 4u * bundle->monomials_at;
    for (; terms; terms--, monomial += UPRIGHT_MONOMIAL_BYTES) {
        if (monomial[0] >= UPRIGHT_MONOMIAL_BYTES) return 0;
        for (unsigned f = monomial[0]; f; f--) {
            if (monomial[f] >= width) return 0;
        }
        work += 12u + 8u * monomial[0];
    }
    return work;
}

/* Adds the observer's and the guard's work. False if a tick that goes through the queue has too much:
 * that is a catch, a swap, or a tick with an input from the host. */
static bool add_observer_work(const upright_bundle *bundle, uint32_t *work) {
    const upright_header *h = &bundle->data.header;
    uint32_t step = walk_monomials(bundle), tries = bundle->extension.guard_tries;
    if (!step) return false;
    uint32_t look = step + 150u + 10u * h->hold_nodes + 5u * h->lyapunov_terms;
    uint32_t control = h->inputs * (60u + 5u * h->controller_terms);
    uint32_t observe = (1u + (h->delay_ticks ? h->delay_ticks : 1u)) * step;
    *work += observe + tries * look;
    return observe + tries * look + (1u + h->delay_ticks) * (look + control) <= UPRIGHT_MAX_QUEUE_WORK;
}

static bool products_are_ordered(const upright_bundle *bundle) {
    const uint16_t *pair = &bundle->data.halves[2u * bundle->products_at];
    for (unsigned node = bundle->leaves; node < bundle->data.header.nodes; node++, pair += 2) {
        if (pair[0] >= node || pair[1] >= node) return false;
    }
    return true;
}

/* Walks the equations and adds their work. Returns the word after them, or 0 if malformed. */
static uint32_t walk_equations(const upright_bundle *bundle, uint32_t words, uint32_t *work) {
    const upright_header *h = &bundle->data.header;
    uint32_t at = bundle->equations_at, passes = h->policy == POLICY_PAPER ? 2u : 1u;
    for (unsigned e = 0; e < h->equations; e++) {
        if (at + UPRIGHT_EQUATION_WORDS > words) return 0;
        const uint16_t *head = &bundle->data.halves[2u * at], *end = head + 2;
        uint32_t rank = head[1], terms = end[h->inputs];
        if (head[0] >= bundle->variables || rank > 255u) return 0;
        for (unsigned j = 0; j < h->inputs; j++) {
            if (end[j] > end[j + 1]) return 0;
        }
        at += UPRIGHT_EQUATION_WORDS + (terms + 1u) / 2u + terms * (1u + rank);
        if (at > words) return 0;
        const uint16_t *node = head + 2u * UPRIGHT_EQUATION_WORDS;
        for (unsigned k = 0; k < terms; k++) {
            if (node[k] >= h->nodes) return 0;
        }
        *work += 100u + (1u + passes * rank) * (7u * terms + 30u * (1u + h->inputs));
    }
    return at;
}

/* A plan for the swing-up may lie between the equations and the moves. Returns its words, or 0. */
static uint32_t open_swing(upright_bundle *bundle, uint32_t at, uint32_t moves_words, const upright_config *config) {
    uint32_t plan_words = sizeof bundle->swing / 4u;
    bundle->swings = false;
    if (bundle->recovery.is_banded) return 0;
    if (!upright_observes(bundle) || 4u * (at + plan_words + moves_words) != bundle->data.header.length) return 0;
    memcpy(&bundle->swing, bundle->data.floats + at, sizeof bundle->swing);
    bundle->swings = upright_swing_is_sane(&bundle->swing, config);
    return bundle->swings ? plan_words : 0u;
}

/* `crc` is the finished CRC of the bytes from UPRIGHT_BUNDLE_CRC_FROM to `length`. */
upright_result upright_bundle_open(upright_bundle *bundle, uint32_t length, uint32_t crc,
                                   const upright_config *config) {
    const upright_header *h = &bundle->data.header;
    if (length < sizeof *h || length > UPRIGHT_MAX_BUNDLE_BYTES || length % 4u ||
        h->magic != UPRIGHT_BUNDLE_MAGIC) {
        return RESULT_BAD_BUNDLE;
    }
    if (!h->format || h->format > UPRIGHT_BUNDLE_FORMAT) return RESULT_OTHER_FORMAT;
    if (h->length != length || h->crc != crc) return RESULT_BAD_BUNDLE;
    upright_result match = match_rig(h, config);
    if (match != RESULT_OK) return match;

    unsigned variables = h->states + (h->input_as_state ? h->inputs : 0u);
    unsigned leaves = 1u + variables + h->atoms;
    uint32_t words = length / 4u;
    memset(&bundle->extension, 0, sizeof bundle->extension);
    memset(&bundle->recovery, 0, sizeof bundle->recovery);
    bundle->products_at = sizeof *h / 4u;
    if (upright_observes(bundle)) {
        size_t recovery_at = sizeof *h + sizeof bundle->extension;
        size_t recovery_bytes = h->format >= 3 ? sizeof bundle->recovery : 0u;
        bundle->step_at = (uint16_t)((recovery_at + recovery_bytes) / 4u);
        if (words < bundle->step_at) return RESULT_BAD_BUNDLE;
        memcpy(&bundle->extension, bundle->data.bytes + sizeof *h, sizeof bundle->extension);
        memcpy(&bundle->recovery, bundle->data.bytes + recovery_at, recovery_bytes);
        if (!extension_is_sane(bundle)) return RESULT_BAD_BUNDLE;
        if (recovery_bytes && !recovery_is_sane(h, &bundle->recovery)) return RESULT_BAD_BUNDLE;
        bundle->correction_at = (uint16_t)(bundle->step_at + variables * (variables + h->inputs));
        bundle->monomials_at = (uint16_t)(bundle->correction_at + variables * variables);
        unsigned terms = bundle->extension.nonlinear_terms;
        bundle->nonlinear_at = (uint16_t)(bundle->monomials_at + terms * UPRIGHT_MONOMIAL_BYTES / 4u);
        bundle->products_at = (uint16_t)(bundle->nonlinear_at + terms * variables);
    }
    if (!header_is_sane(bundle, leaves)) return RESULT_BAD_BUNDLE;
    bundle->variables = (uint16_t)variables;
    bundle->leaves = (uint16_t)leaves;
    bundle->lyapunov_at = (uint16_t)(bundle->products_at + h->nodes - leaves);
    bundle->controller_at = (uint16_t)(bundle->lyapunov_at + h->lyapunov_terms);
    bundle->atoms_at = (uint16_t)(bundle->controller_at + h->inputs * h->controller_terms);
    bundle->equations_at = (uint16_t)(bundle->atoms_at + h->atoms * (1u + variables));
    if (bundle->equations_at > words || !products_are_ordered(bundle)) return RESULT_BAD_BUNDLE;

    /* About the instructions that a Cortex-M4F spends on this bundle in a tick, but for the QP. */
    uint32_t work = 10u * h->nodes + 24u * h->lyapunov_terms +
                    5u * h->inputs * h->controller_terms + h->atoms * (80u + 6u * variables);
    if (h->policy == POLICY_PAPER) work += 16u * h->nodes + h->atoms * (80u + 14u * variables);
    if (upright_observes(bundle) && !add_observer_work(bundle, &work)) return RESULT_BAD_BUNDLE;
    uint32_t moves_at = walk_equations(bundle, words, &work);
    uint32_t move_words = 1u + UPRIGHT_MOVE_SEGMENTS * h->inputs / 2u;
    if (moves_at) moves_at += open_swing(bundle, moves_at, h->moves * move_words, config);
    if (!moves_at || moves_at + h->moves * move_words != words || work > UPRIGHT_MAX_WORK) {
        return RESULT_BAD_BUNDLE;
    }
    bundle->moves_at = (uint16_t)moves_at;
    upright_reference_reset(bundle);
    return RESULT_OK;
}
