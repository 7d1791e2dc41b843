/* The Lyapunov function and the certified controller.
 *
 * Node 0 is 1, then come the scaled states and the atoms. Each later node is the product of
 * two earlier ones, so a monomial costs one multiplication. */
#include "upright_private.h"

void upright_multiply(const upright_bundle *bundle, float *value, unsigned from, unsigned to) {
    const uint16_t *pair = &bundle->data.halves[2u * (bundle->products_at + from - bundle->leaves)];
    for (float *node = value + from; node < value + to; node++, pair += 2) {
        *node = value[pair[0]] * value[pair[1]];
    }
}

float upright_dot(const float *coefficient, const float *value, unsigned count) {
    float sum = 0.0f;
    /* Unrolled by hand, as boards build for size. The order of the sum stays the same. */
    for (; count >= 4u; count -= 4u, coefficient += 4, value += 4) {
        sum = sum + coefficient[0] * value[0] + coefficient[1] * value[1] +
              coefficient[2] * value[2] + coefficient[3] * value[3];
    }
    while (count--) sum += *coefficient++ * *value++;
    return sum;
}

/* V / level. Here and below, `state` is in offsets from the equilibrium. */
float upright_level_share(const upright_bundle *bundle, const float *state, upright_nodes *nodes) {
    const upright_header *h = &bundle->data.header;
    float *value = nodes->value;
    value[0] = 1.0f;
    for (unsigned i = 0; i < bundle->variables; i++) value[1u + i] = state[i] * h->scale[i];
    for (unsigned a = 1u + bundle->variables; a < bundle->leaves; a++) value[a] = 0.0f;
    upright_multiply(bundle, value, bundle->leaves, h->hold_nodes);
    return upright_dot(bundle->data.floats + bundle->lyapunov_at, value, h->lyapunov_terms);
}

/* Returns V / level and sets the clamped `input`. NaN if any of them is not finite. */
float upright_evaluate(const upright_bundle *bundle, const float *state, upright_nodes *nodes,
                       float *input) {
    const upright_header *h = &bundle->data.header;
    float share = upright_level_share(bundle, state, nodes), poison = share - share;
    bool is_far = h->format >= 3 && !h->input_as_state && share > h->trip_level; /* as only a recovery is */
    const float *low = is_far ? h->limit_low : h->input_low, *high = is_far ? h->limit_high : h->input_high;
    for (unsigned j = 0; j < h->inputs; j++) {
        const float *row = bundle->data.floats + bundle->controller_at + j * h->controller_terms;
        float u = bundle->extension.held[j] + upright_dot(row, nodes->value, h->controller_terms);
        poison += u - u;
        input[j] = upright_finite(u) ? upright_clamp(u, low[j], high[j]) : 0.0f;
    }
    return share + poison;
}
