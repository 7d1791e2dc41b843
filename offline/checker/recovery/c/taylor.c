/* Taylor models of order 2: each node of a tape as a quadratic in the tape's variables, and a bound on the rest. */
#include "reach.h"

static int least(int a, int b) { return a < b ? a : b; }
static int most(int a, int b) { return a > b ? a : b; }
static int last_row(const Expansion *x, const Taylor *model) { return least(model->to, x->tape->curved); }
static double *row(const Expansion *x, const Taylor *model, int i) { return model->quadratic + i * x->row_length; }
static double beyond_linear(const Taylor *model) { return model->quadratic_size + model->remainder; }
static double radius_of(const Taylor *model) { return up(model->linear_size + beyond_linear(model)); }

/* Lemma 2: bounds weights . t, over the variables from `from` to before `to`. */
static inline double norm(const Expansion *x, const double *weights, int from, int to) {
    double total = 0;
    ROLLED for (; from < least(to, x->first_symbol); from++) total += fabs(weights[from]) * x->radius[from];
    if (from < to) total += ball_norm(x->balls, weights + x->first_symbol, from - x->first_symbol, to - x->first_symbol);
    return up(total);
}

static void measure(const Expansion *x, Taylor *model) {
    double rows[MAX_VARIABLES];
    int end = model->is_curved ? last_row(x, model) : 0;
    for (int i = model->from; i < end; i++) rows[i] = norm(x, row(x, model, i), i, model->to);
    model->quadratic_size = norm(x, rows, model->from, end);
    model->linear_size = norm(x, model->linear, model->from, model->to);
    model->flat_size = norm(x, model->linear, most(model->from, x->tape->curved), model->to);
    model->all_terms = up(fabs(model->centre) + radius_of(model));
}

/* Adds weight times the linear and quadratic parts of `a`. */
static void add_scaled(const Expansion *x, Taylor *to, double weight, const Taylor *a) {
    add_row(to->linear, weight, a->linear, a->from, a->to);
    for (int i = a->from; a->is_curved && i < last_row(x, a); i++) add_row(row(x, to, i), weight, row(x, a, i), i, a->to);
}

/* Adds weight times the product of two linear parts, but for the product of their flat parts. */
static void add_outer(const Expansion *x, Taylor *to, double weight, const Taylor *a, const Taylor *b) {
    for (int i = to->from; i < last_row(x, to); i++) {
        double *restrict sum = row(x, to, i), ai = weight * a->linear[i], bi = weight * b->linear[i];
        if (ai == 0 && bi == 0) continue;
        sum[i] += ai * b->linear[i];
        ROLLED for (int j = i + 1; j < to->to; j++) sum[j] += ai * b->linear[j] + bi * a->linear[j];
    }
}

/* Lemma 7. */
static void sum(const Expansion *x, Taylor *to, const Node *node) {
    double terms = fabs(node->first);
    to->centre = node->first, to->remainder = node->second;
    for (const Term *term = x->tape->term + node->terms_at, *end = term + node->terms; term < end; term++) {
        const Taylor *a = &x->model[term->node];
        to->centre += term->weight * a->centre;
        add_scaled(x, to, term->weight, a);
        to->remainder += fabs(term->weight) * a->remainder;
        terms += fabs(term->weight) * a->all_terms;
    }
    to->remainder += (EPS + x->tape->rounding) * terms;
}

/* Lemma 7. */
static void product(const Expansion *x, Taylor *to, const Taylor *a, const Taylor *b) {
    to->centre = a->centre * b->centre;
    add_scaled(x, to, b->centre, a);
    add_scaled(x, to, a->centre, b);
    add_outer(x, to, 1, a, b);
    to->remainder = fabs(a->centre) * b->remainder + fabs(b->centre) * a->remainder + a->flat_size * b->flat_size +
                    a->linear_size * beyond_linear(b) + beyond_linear(a) * radius_of(b) +
                    (EPS + x->tape->rounding) * a->all_terms * b->all_terms;
}

/* Lemma 8: the quadratic q for which a - b q is of third order, so that a factor common to both cancels. */
static bool quotient(const Expansion *x, Taylor *q, const Taylor *a, const Taylor *b) {
    double least_divisor = (fabs(b->centre) - radius_of(b)) * (1 - EPS);
    q->centre = a->centre / b->centre;
    add_scaled(x, q, 1 / b->centre, a);
    add_scaled(x, q, -q->centre / b->centre, b);
    add_outer(x, q, -1 / b->centre, q, b);
    measure(x, q);
    double residual = a->remainder + q->all_terms * b->remainder + q->flat_size * b->flat_size +
                      b->linear_size * q->quadratic_size + b->quadratic_size * radius_of(q) +
                      EPS * (a->all_terms + b->all_terms * q->all_terms);
    q->remainder = residual / least_divisor;
    q->remainder += x->tape->rounding * (q->all_terms + q->remainder);
    return least_divisor > 0;
}

/* A function's Taylor coefficients at a point, and a bound on the third one within a radius of it. */
typedef struct {
    double value, slope, half_curvature, third;
} Series;

static Series series_of(int op, double at, double radius) {
    double low = (at - radius) * (1 - EPS), v;
    switch (op) {
    case SIN: return v = sin(at), (Series){v, cos(at), -v / 2, 1.0 / 6};
    case COS: return v = cos(at), (Series){v, -sin(at), -v / 2, 1.0 / 6};
    case EXP: return v = exp(at), (Series){v, v, v / 2, up(v + TINY) * exp(radius) / 6};
    case LOG: return (Series){log(at), 1 / at, -0.5 / (at * at), low > 0 ? 1 / (3 * low * low * low) : NAN};
    case SQRT: return v = sqrt(at), (Series){v, 0.5 / v, -0.125 / (v * at), 1 / (16 * low * low * sqrt(low))};
    case ATAN: return v = 1 / (1 + at * at), (Series){atan(at), v, -at * v * v, 1.0 / 3};
    default: return v = 1 / (cosh(at) * cosh(at)), (Series){tanh(at), v, -tanh(at) * v, 1.0 / 3};
    }
}

/* Lemma 10: the node is slope * a, plus something from `low` to `high` for which its error variable stands. */
static void enclose_in_band(const Expansion *x, Taylor *to, const Node *node, const Taylor *a, double slope,
                            double low, double high) {
    to->centre = slope * a->centre + (low + high) / 2;
    add_scaled(x, to, slope, a);
    to->linear[node->variable] = (high - low) / 2;
    to->remainder = slope * a->remainder + EPS * (slope * a->all_terms + fabs(low) + fabs(high));
}

static void range_of(const Taylor *a, double *low, double *high) {
    double radius = radius_of(a) + EPS * a->all_terms;
    *low = a->centre - radius, *high = a->centre + radius;
}

/* Lemma 9. */
static void function(const Expansion *x, Taylor *to, const Node *node, const Taylor *a) {
    double r = radius_of(a), low, high;
    Series f = series_of(node->op, a->centre, r);
    double left_out = f.third * r * r * r;
    if (node->op == ATAN || node->op == TANH) { /* they rise, and where they are steep their range says more */
        range_of(a, &low, &high);
        low = series_of(node->op, low, 0).value, high = series_of(node->op, high, 0).value;
        if (left_out > (high - low) / 4) {
            enclose_in_band(x, to, node, a, 0, low, high);
            to->remainder += (EPS + x->tape->rounding) * (fabs(low) + fabs(high));
            return;
        }
    }
    to->centre = f.value;
    add_scaled(x, to, f.slope, a);
    add_outer(x, to, f.half_curvature, a, a);
    double of_square = a->flat_size * a->flat_size + (a->linear_size + r) * beyond_linear(a);
    double terms = a->all_terms, size = fabs(f.value) + (fabs(f.slope) + fabs(f.half_curvature) * terms) * terms + left_out;
    to->remainder = fabs(f.slope) * a->remainder + fabs(f.half_curvature) * of_square + left_out +
                    (2 * EPS + x->tape->rounding) * size;
}

/* Lemma 10. Less a line, a clip has its extremes at the ends of the range or at its corners. */
static void clip(const Expansion *x, Taylor *to, const Node *node, const Taylor *a) {
    double from, until, low = INFINITY, high = -INFINITY, terms = 0;
    range_of(a, &from, &until);
    double points[] = {from, until, fmin(fmax(node->first, from), until), fmin(fmax(node->second, from), until)};
    double values[4];
    for (int k = 0; k < 4; k++) values[k] = fmin(fmax(points[k], node->first), node->second);
    double slope = (values[1] - values[0]) / (until - from);
    for (int k = 0; k < 4; k++) {
        low = fmin(low, values[k] - slope * points[k]), high = fmax(high, values[k] - slope * points[k]);
        terms = fmax(terms, fabs(values[k]));
    }
    enclose_in_band(x, to, node, a, slope, low, high);
    to->remainder += (EPS + x->tape->rounding) * (terms + slope * a->all_terms);
}

/* Lemma 10. At 0 it is anything from -1 to 1, as friction is. */
static void sign(const Expansion *x, Taylor *to, const Node *node, const Taylor *a) {
    double low, high;
    range_of(a, &low, &high);
    enclose_in_band(x, to, node, a, 0, low > 0 ? 1 : -1, high < 0 ? -1 : 1);
}

static void clear_row(double *numbers, int begin, int end) {
    ROLLED for (int k = begin & -LANES; k < end; k += LANES) memset(numbers + k, 0, sizeof(double) * LANES);
}

/* Clears the model, over the variables of the node and of its operands. */
static void begin(const Expansion *x, Taylor *to, const Node *node) {
    to->from = node->variable < 0 ? x->variables : node->variable, to->to = node->variable + 1;
    to->is_curved = node->op > SUM && node->op < CLIP;
    for (int k = 0; k < node->terms; k++) {
        const Taylor *a = &x->model[x->tape->term[node->terms_at + k].node];
        to->from = least(to->from, a->from), to->to = most(to->to, a->to);
        to->is_curved |= a->is_curved;
    }
    to->remainder = 0;
    clear_row(to->linear, to->from, to->to);
    for (int i = to->from; to->is_curved && i < last_row(x, to); i++) clear_row(row(x, to, i), i, to->to);
}

/* False where an expression may be undefined, or has no finite bound. */
bool expand(const Tick *tick, Expansion *x) {
    for (int k = 0; k < x->tape->nodes; k++) {
        const Node *node = &x->tape->node[k];
        const Term *operand = x->tape->term + node->terms_at;
        Taylor *to = &x->model[k];
        if (to->is_known) continue;
        begin(x, to, node);
        switch (node->op) {
        case VARIABLE:
            to->centre = x->centre[node->variable], to->linear[node->variable] = 1;
            to->remainder = EPS * fabs(to->centre);
            break;
        case SUM: sum(x, to, node); break;
        case PRODUCT: product(x, to, &x->model[operand[0].node], &x->model[operand[1].node]); break;
        case QUOTIENT:
            if (!quotient(x, to, &x->model[operand[0].node], &x->model[operand[1].node])) return false;
            break;
        case CLIP: clip(x, to, node, &x->model[operand->node]); break;
        case SIGN: sign(x, to, node, &x->model[operand->node]); break;
        default: function(x, to, node, &x->model[operand->node]);
        }
        to->remainder = up(to->remainder);
        measure(x, to);
        if (node->is_measured) {
            linear_form(tick, x, to, tick->spare_form);
            to->linear_size = fmin(to->linear_size, up(spread(tick, tick->spare_form) + errors_in(x, to)));
        }
        if (!(to->all_terms < 1e100)) return false;
        to->is_known = to->from >= x->first_symbol; /* what holds only parameters is the same in every tick */
    }
    return true;
}

/* Lemma 11: all but the linear part lies within this of `shift`. Without `with_cross`, the products of an input and a
 * symbol are left to the caller. */
double curvature(const Expansion *x, const Taylor *model, bool with_cross, double *shift) {
    double rows[MAX_VARIABLES];
    int end = model->is_curved ? last_row(x, model) : 0;
    *shift = 0;
    for (int i = model->from; i < end; i++) {
        const double *weights = row(x, model, i);
        if (i >= x->first_symbol) {
            rows[i] = norm(x, weights, i, model->to);
            continue;
        }
        int to = with_cross || i >= x->tape->inputs ? model->to : least(model->to, x->first_symbol);
        rows[i] = norm(x, weights, i + 1, to) + fabs(weights[i]) * x->radius[i] / 2;
        *shift += weights[i] * x->radius[i] * x->radius[i] / 2;
    }
    return up(norm(x, rows, model->from, end) + model->remainder + EPS * model->all_terms);
}

/* The model's centre, and its linear part in the inputs and the symbols. */
void linear_form(const Tick *tick, const Expansion *x, const Taylor *model, Form *form) {
    set_constant(tick, form, model->centre);
    for (int j = most(model->from, x->first_symbol); j < model->to; j++) {
        add_slope(form, tick->set->coordinates + j - x->first_symbol, model->linear[j]);
    }
    for (int i = model->from; i < least(model->to, x->tape->inputs); i++) {
        add_offset(tick, form, model->linear[i], x->input[i]);
    }
}

/* Bounds the rest of the linear part. */
double errors_in(const Expansion *x, const Taylor *model) {
    return norm(x, model->linear, x->tape->inputs, x->first_symbol);
}
