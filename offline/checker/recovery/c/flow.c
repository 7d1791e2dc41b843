/* The plant's motion while its inputs are held. Within a substep the state is its start plus `channels @ m`, where
 * m' is the tape's outputs. A guess at m's range gives bounds on m', which must confirm the guess. */
#include "reach.h"

#define MOST_GUESSES 24
#define ROOM_IN_A_GUESS 1.15

typedef double Vector[MAX_STATES];

/* Lemma 12: m' = rate + jacobian m + the sum of each error's push times a signal from -1 to 1, give or take `rest`. */
typedef struct {
    int n;
    Form *state, *rate;
    Vector jacobian[MAX_STATES], rest;
    Vector forcing; /* bounds the pushes and the rest together */
} Inclusion;

static double times_size(const Inclusion *in, int c, const double *bounds) {
    double total = 0;
    for (int d = 0; d < in->n; d++) total += fabs(in->jacobian[c][d]) * bounds[d];
    return up(total);
}

static double push_of(const Expansion *x, int channel, int error) {
    return x->model[x->tape->output[channel]].linear[x->tape->inputs + error];
}

/* Lemma 11: the products of an input and a symbol. What multiplies each symbol is bounded as one form, so that the
 * inputs keep their correlation, and the symbols their ball. */
static double cross_terms(const Tick *tick, const Expansion *x, const Taylor *model) {
    double factors[MAX_VARIABLES];
    Form *factor = tick->spare_form;
    for (int j = 0; j < x->tape->symbols; j++) {
        set_constant(tick, factor, 0);
        for (int i = model->from; i < x->tape->inputs; i++) {
            add_offset(tick, factor, model->quadratic[i * x->row_length + x->first_symbol + j], x->input[i]);
        }
        factors[j] = factor->size == 0 ? 0 : spread(tick, factor);
    }
    return ball_norm(x->balls, factors, 0, x->tape->symbols);
}

/* The tape's inputs at any time within the substep, if the guess holds. */
static void assume_guess(const Tick *tick, const Step *step, Expansion *x, const Inclusion *in) {
    for (int i = 0; i < in->n; i++) {
        Form *form = x->input[i];
        set_constant(tick, form, 0);
        add_form(tick, form, 1, &in->state[i]);
        for (int c = 0; c < in->n; c++) {
            double weight = step->channels[i * in->n + c];
            add_constant(form, weight * tick->set->drift[c]);
            add_slope(form, tick->first_wobble + c, weight * tick->set->wobble[c]);
        }
    }
    for (int i = 0; i < step->tape.inputs; i++) {
        x->centre[i] = x->input[i]->centre, x->radius[i] = spread(tick, x->input[i]);
    }
}

/* Lemma 13: whether the motion stays strictly within the guess. Either way, `drift` and `wobble` get a better one. */
static bool confirms_guess(const Tick *tick, const Step *step, const Expansion *x, Inclusion *in, double *drift,
                           double *wobble) {
    const Set *set = tick->set;
    bool holds = true;
    for (int c = 0; c < in->n; c++) {
        const Taylor *model = &x->model[step->tape.output[c]];
        double shift, rest = curvature(x, model, false, &shift) + cross_terms(tick, x, model);
        linear_form(tick, x, model, &in->rate[c]);
        add_constant(&in->rate[c], shift);
        in->rest[c] = up(rest + 4 * EPS * model->all_terms);
        in->forcing[c] = up(in->rest[c] + errors_in(x, model));
        double moved = step->seconds * in->rate[c].centre;
        double scatter = step->seconds * (spread(tick, &in->rate[c]) + in->forcing[c]);
        double off_centre = fmax(fabs(set->drift[c]), fabs(moved - set->drift[c])) + EPS * fabs(moved);
        if (!(up(off_centre + scatter) < set->wobble[c])) holds = false;
        drift[c] = moved / 2, wobble[c] = ROOM_IN_A_GUESS * up(fabs(moved) / 2 + scatter);
    }
    return holds;
}

/* Takes the guess out of each rate, and puts the jacobian in its place. */
static void linearise(const Tick *tick, const Step *step, const Expansion *x, Inclusion *in) {
    for (int c = 0; c < in->n; c++) {
        const double *slopes = x->model[step->tape.output[c]].linear;
        for (int d = 0; d < in->n; d++) {
            in->jacobian[c][d] = 0;
            for (int i = 0; i < in->n; i++) in->jacobian[c][d] += slopes[i] * step->channels[i * in->n + d];
            in->rate[c].slope[tick->first_wobble + d] = 0;
            add_constant(&in->rate[c], -in->jacobian[c][d] * tick->set->drift[d]);
        }
    }
}

/* Each watched output, at every time within the substep. */
static void watch(Tick *tick, const Step *step, const Expansion *x) {
    for (int k = step->unwatched; k < step->tape.outputs; k++) {
        const Taylor *model = &x->model[step->tape.output[k]];
        double shift, further = curvature(x, model, true, &shift) + errors_in(x, model);
        linear_form(tick, x, model, tick->spare_form);
        add_constant(tick->spare_form, shift);
        record(tick, step->watch + k - step->unwatched, tick->spare_form, up(further));
    }
}

/* Lemma 14: `moved` gets the series for m. Returns in `error` a bound on what it leaves out at any time, and adds to
 * the rest what keeps the series from solving the equation. */
static void sum_series(const Tick *tick, double h, Inclusion *in, Form *moved, double *error) {
    double factor = 1;
    Form *power = in->rate; /* of the jacobian, times the rate */
    for (int c = 0; c < in->n; c++) {
        error[c] = fabs(tick->set->drift[c]) + tick->set->wobble[c];
        set_constant(tick, &moved[c], 0);
    }
    for (int order = 1; order <= SERIES_TERMS; order++, power += MAX_STATES) {
        factor *= h / order;
        for (int c = 0; c < in->n; c++) {
            error[c] = up(error[c] + factor * (fabs(power[c].centre) + rough_spread(tick, &power[c])));
            add_form(tick, &moved[c], factor, &power[c]);
            set_constant(tick, &power[MAX_STATES + c], 0);
            for (int d = 0; d < in->n; d++) add_form(tick, &power[MAX_STATES + c], in->jacobian[c][d], &power[d]);
        }
    }
    for (int c = 0; c < in->n; c++) {
        double defect = up(factor * (fabs(power[c].centre) + rough_spread(tick, &power[c])));
        in->rest[c] = up(in->rest[c] + defect), in->forcing[c] = up(in->forcing[c] + defect);
    }
    for (int round = 0; round < 3 * SERIES_TERMS; round++) {
        for (int c = 0; c < in->n; c++) error[c] = up(h * (times_size(in, c, error) + in->forcing[c]));
    }
}

/* Lemma 14: what `push` times any signal from -1 to 1 does, to first order in the jacobian. */
static void add_push(Tick *tick, double h, const Inclusion *in, const double *push, int source, Form *moved) {
    int mean = fresh_symbol(tick, source), moment = fresh_symbol(tick, source);
    for (int c = 0; c < in->n; c++) {
        double turned = 0;
        for (int d = 0; d < in->n; d++) turned += in->jacobian[c][d] * push[d];
        add_slope(&moved[c], mean, h * push[c] + h * h / 2 * turned);
        add_slope(&moved[c], moment, h * h / 4 * turned);
    }
}

static void integrate(Tick *tick, const Step *step, const Expansion *x, Inclusion *in) {
    double h = step->seconds;
    Form *moved = in->rate + (SERIES_TERMS + 1) * MAX_STATES;
    Vector error, loose, push, turned;
    sum_series(tick, h, in, moved, error);
    for (int e = 0; e < step->tape.errors; e++) {
        bool is_zero = true;
        for (int c = 0; c < in->n; c++) is_zero &= (push[c] = push_of(x, c, e)) == 0;
        if (!is_zero) add_push(tick, h, in, push, step->tape.source[e], moved);
    }
    for (int c = 0; c < in->n; c++) {
        bool has_source = step->channel_source[c] != NO_SOURCE;
        for (int d = 0; d < in->n; d++) push[d] = d == c ? in->rest[c] : 0;
        if (has_source) add_push(tick, h, in, push, step->channel_source[c], moved);
        loose[c] = (has_source ? 0 : in->rest[c]) + EPS * in->forcing[c];
        turned[c] = times_size(in, c, error) + loose[c];
    }
    for (int c = 0; c < in->n; c++) {
        double left_out = up(h * loose[c] + h * h / 2 * times_size(in, c, turned));
        if (step->channel_source[c] == NO_SOURCE) moved[c].slack = up(moved[c].slack + left_out);
        else add_slope(&moved[c], fresh_symbol(tick, step->channel_source[c]), left_out);
    }
    for (int i = 0; i < in->n; i++) {
        for (int c = 0; c < in->n; c++) add_form(tick, &in->state[i], step->channels[i * in->n + c], &moved[c]);
    }
}

static bool substep(Tick *tick, const Step *step, Expansion *x, Inclusion *in) {
    for (int guesses = 0; guesses < MOST_GUESSES; guesses++) {
        Vector drift, wobble;
        assume_guess(tick, step, x, in);
        if (!expand(tick, x)) return false;
        bool holds = confirms_guess(tick, step, x, in, drift, wobble);
        if (holds) {
            watch(tick, step, x);
            linearise(tick, step, x, in);
            integrate(tick, step, x, in);
        }
        memcpy(tick->set->drift, drift, sizeof(double) * (size_t)in->n);
        memcpy(tick->set->wobble, wobble, sizeof(double) * (size_t)in->n);
        if (holds) return true;
    }
    return false;
}

/* False where the motion could not be enclosed. */
bool flow(Tick *tick, const Step *step, Expansion *x) {
    Inclusion in = {.n = step->states, .state = &tick->registers[step->result], .rate = tick->scratch + MAX_STATES};
    tick->first_wobble = tick->used;
    for (int i = 0; i < step->tape.inputs; i++) {
        x->input[i] = &tick->registers[step->tape.input[i]];
        if (i >= in.n) continue;
        fresh_symbol(tick, 0);
        set_constant(tick, &in.state[i], 0);
        add_form(tick, &in.state[i], 1, x->input[i]);
        x->input[i] = &tick->scratch[i];
    }
    for (int k = 0; k < step->substeps; k++) {
        if (!substep(tick, step, x, &in)) return false;
    }
    return true;
}
