/* Affine forms of a set's point, their ranges, and the set that they make one tick later. */
#include "reach.h"

/* Entry i, j of each ellipsoid's matrix. */
static double *entry(const Set *set, int i, int j) {
    return set->matrices + (i < j ? j * (j + 1) / 2 + i : i * (i + 1) / 2 + j) * ellipsoids(set);
}

static inline void sum_columns(double *to, const Summand *summands, int count, int first, int columns) {
    double sums[4 * LANES] = {0};
    ROLLED for (const Summand *each = summands; each < summands + count; each++) {
        for (int e = 0; e < columns; e++) sums[e] += each->weight * (each->row + first)[e];
    }
    for (int e = 0; e < columns; e++) (to + first)[e] = sums[e];
}

/* Most of a tick's time is spent here, so it takes as many columns at once as the processor's registers hold. */
static void sum_rows(const Set *set, double *to, const Summand *summands, int count) {
    int first = 0, end = ellipsoids(set);
    for (; first + 4 * LANES <= end; first += 4 * LANES) sum_columns(to, summands, count, first, 4 * LANES);
    for (; first < end; first += LANES) sum_columns(to, summands, count, first, LANES);
}

static double sum_of_roots(const Set *set, const double *squares) {
    double sums[LANES] = {0}, total = 0;
    ROLLED for (const double *end = squares + ellipsoids(set); squares < end; squares += LANES) {
        for (int lane = 0; lane < LANES; lane++) sums[lane] += sqrt(fabs(squares[lane]));
    }
    for (int lane = 0; lane < LANES; lane++) total += sums[lane];
    return total;
}

void set_constant(const Tick *tick, Form *form, double value) {
    memset(form->slope, 0, sizeof(double) * (size_t)tick->width);
    *form = (Form){.centre = value, .size = fabs(value), .spread = -1, .slope = form->slope};
}

/* Lemma 3: adds weight * (other - its centre). */
void add_offset(const Tick *tick, Form *form, double weight, const Form *other) {
    if (weight == 0) return;
    add_row(form->slope, weight, other->slope, 0, tick->used);
    form->size = up(form->size + fabs(weight) * other->size);
    form->slack = up(form->slack + fabs(weight) * other->slack + EPS * form->size);
    form->spread = -1;
}

void add_form(const Tick *tick, Form *form, double weight, const Form *other) {
    if (weight == 0) return;
    form->centre += weight * other->centre;
    add_offset(tick, form, weight, other);
}

static void add_to(Form *form, double *number, double value) {
    if (value == 0) return;
    *number += value;
    form->size = up(form->size + fabs(value));
    form->slack = up(form->slack + EPS * form->size);
    form->spread = -1;
}

void add_constant(Form *form, double value) { add_to(form, &form->centre, value); }

/* For a symbol from -1 to 1. */
void add_slope(Form *form, int symbol, double weight) { add_to(form, &form->slope[symbol], weight); }

int fresh_symbol(Tick *tick, int source) {
    tick->source[tick->used] = source;
    return tick->used++;
}

/* Lemma 4: bounds |form - its centre|. */
double spread(const Tick *tick, Form *form) {
    if (form->spread >= 0) return form->spread;
    const Set *set = tick->set;
    const double *l = form->slope;
    int n = set->coordinates, count = 0;
    double squares[MAX_ELLIPSOIDS], total = form->slack + ball_norm(set->balls, l + n, 0, set->symbols), noise = 0;
    for (int i = 0; i < n; i++) {
        if (l[i] == 0) continue;
        total += ROOT_EPS * fabs(l[i]) * tick->extent[i];
        ROLLED for (int j = 0; j <= i; j++) {
            if (l[j] != 0) tick->summands[count++] = (Summand){(i == j ? 1 : 2) * l[i] * l[j], entry(set, i, j)};
        }
    }
    for (int k = tick->first_fresh; k < tick->used; k++) {
        if (tick->source[k] == GAUSSIAN) noise += l[k] * l[k];
        else total += fabs(l[k]);
    }
    sum_rows(set, squares, tick->summands, count);
    squares[ellipsoids(set) - 1] += noise;
    return form->spread = up(total + sum_of_roots(set, squares));
}

double rough_spread(const Tick *tick, const Form *form) {
    double sums[LANES] = {0}, total = form->slack;
    ROLLED for (int k = 0; k < tick->used; k += LANES) {
        for (int lane = 0; lane < LANES; lane++) sums[lane] += fabs((form->slope + k)[lane]) * (tick->extent + k)[lane];
    }
    for (int lane = 0; lane < LANES; lane++) total += sums[lane];
    return up(total);
}

void begin_tick(Tick *tick) {
    const Set *set = tick->set;
    int n = set->coordinates;
    tick->used = tick->first_fresh;
    for (int i = 0; i < n; i++) tick->extent[i] = up(sum_of_roots(set, entry(set, i, i)));
    for (int i = 0; i < n; i++) {
        Form *form = &tick->registers[i];
        set_constant(tick, form, set->centre[i]);
        memcpy(form->slope + n, set->columns + i * set->symbols, sizeof(double) * (size_t)set->symbols);
        form->slope[i] = 1;
        form->slack = set->slack[i];
        form->size = up(fabs(form->centre) + rough_spread(tick, form));
    }
}

/* The sum over k of the form's slope k times `rows[k]`. */
static void map_rows(const Tick *tick, double *to, const Form *form, double *const *rows) {
    int count = 0;
    for (int k = 0; k < tick->set->coordinates; k++) {
        if (form->slope[k] != 0) tick->summands[count++] = (Summand){form->slope[k], rows[k]};
    }
    sum_rows(tick->set, to, tick->summands, count);
}

/* Lemma 5: each matrix Q becomes A Q A', where row i of A is the first slopes of form i. */
static void map_ellipsoids(Tick *tick, Form *const *forms) {
    Set *set = tick->set;
    int n = set->coordinates, count = ellipsoids(set);
    double *half = tick->spare, *roots = half + n * n * count; /* `half` is A Q */
    double *rows[MAX_COORDINATES], reach[MAX_ELLIPSOIDS];
    for (int j = 0; j < n; j++) {
        const double *diagonal = entry(set, j, j);
        for (int e = 0; e < count; e++) roots[j * count + e] = sqrt(diagonal[e]);
        for (int k = 0; k < n; k++) rows[k] = entry(set, k, j);
        for (int i = 0; i < n; i++) map_rows(tick, half + (i * n + j) * count, forms[i], rows);
    }
    for (int i = 0; i < n; i++) {
        for (int k = 0; k < n; k++) rows[k] = half + (i * n + k) * count;
        for (int j = 0; j <= i; j++) map_rows(tick, entry(set, i, j), forms[j], rows);
        for (int k = 0; k < n; k++) tick->summands[k] = (Summand){fabs(forms[i]->slope[k]), roots + k * count};
        sum_rows(set, reach, tick->summands, n);
        double *diagonal = entry(set, i, i);
        for (int e = 0; e < count; e++) diagonal[e] += n * EPS * reach[e] * reach[e] + TINY;
    }
}

/* Any positive weight is sound. One in proportion to the size loses least. */
static double weight_of(double squared_size) { return sqrt(fabs(squared_size)) + TINY; }

/* Lemma 6: puts the ellipsoids of one age into those of another, source by source. */
static void merge(Set *set, int from_age, int to_age) {
    int n = set->coordinates;
    for (int source = 0; source < set->sources; source++) {
        int a = from_age * set->sources + source, b = to_age * set->sources + source;
        double size_a = 0, size_b = 0;
        for (int i = 0; i < n; i++) {
            for (int j = 0; j <= i; j++) {
                double w = (i == j ? 1 : 2) * set->metric[i * n + j], *q = entry(set, i, j);
                size_a += w * q[a], size_b += w * q[b];
            }
        }
        double ratio = weight_of(size_a) / weight_of(size_b);
        for (int i = 0; i < n; i++) {
            for (int j = 0; j <= i; j++) {
                double *q = entry(set, i, j);
                q[b] = ((1 + 1 / ratio) * q[a] + (1 + ratio) * q[b]) * (i == j ? 1 + n * EPS : 1);
                q[a] = 0;
            }
        }
    }
}

/* Errors of like age have gone through like ticks, so the two neighbours that span least for their age are merged. */
static int free_an_age(Set *set) {
    int best = 0;
    double age = 1, least = INFINITY;
    for (int k = 0; k + 1 < AGES; age += set->ticks_in[k++]) {
        double span = (set->ticks_in[k] + set->ticks_in[k + 1]) / age;
        if (span <= least) best = k, least = span;
    }
    int freed = set->by_age[best];
    merge(set, freed, set->by_age[best + 1]);
    set->ticks_in[best + 1] += set->ticks_in[best];
    for (int k = best; k; k--) set->by_age[k] = set->by_age[k - 1], set->ticks_in[k] = set->ticks_in[k - 1];
    set->by_age[0] = freed, set->ticks_in[0] = 1;
    return freed;
}

/* Lemma 6: the tick's fresh symbols become one ellipsoid for each source. The slack goes to source 0. */
static void add_fresh_errors(Tick *tick, Form *const *forms) {
    Set *set = tick->set;
    int n = set->coordinates, first = free_an_age(set) * set->sources, gaussian = ellipsoids(set) - 1;
    double total[MAX_SOURCES] = {0}, column[MAX_COORDINATES];
    for (int k = tick->first_fresh; k < tick->used; k++) {
        double size = 0;
        for (int i = 0; i < n; i++) column[i] = forms[i]->slope[k];
        for (int i = 0; i < n; i++) {
            if (column[i] != 0) for (int j = 0; j < n; j++) size += column[i] * set->metric[i * n + j] * column[j];
        }
        bool is_gaussian = tick->source[k] == GAUSSIAN;
        double weight = is_gaussian ? 1 : weight_of(size);
        int e = is_gaussian ? gaussian : first + tick->source[k];
        if (!is_gaussian) total[tick->source[k]] += weight;
        for (int i = 0; i < n; i++) {
            double scaled = column[i] / weight;
            if (scaled != 0) for (int j = 0; j <= i; j++) entry(set, i, j)[e] += scaled * column[j];
        }
    }
    for (int i = 0; i < n; i++) {
        double squared = forms[i]->slack * forms[i]->slack, weight = weight_of(squared * set->metric[i * n + i]);
        entry(set, i, i)[first] += squared / weight;
        total[0] += weight;
    }
    for (int i = 0; i < n; i++) {
        for (int j = 0; j <= i; j++) {
            double *q = entry(set, i, j), room = i == j ? 1 + 2 * n * EPS : 1;
            for (int source = 0; source < set->sources; source++) q[first + source] *= total[source] * room;
            q[gaussian] *= room;
        }
    }
}

void end_tick(Tick *tick, const int *next) {
    Set *set = tick->set;
    Form *forms[MAX_COORDINATES];
    for (int i = 0; i < set->coordinates; i++) {
        forms[i] = &tick->registers[next[i]];
        set->centre[i] = forms[i]->centre, set->slack[i] = 0;
        memcpy(set->columns + i * set->symbols, forms[i]->slope + set->coordinates,
               sizeof(double) * (size_t)set->symbols);
    }
    map_ellipsoids(tick, forms);
    add_fresh_errors(tick, forms);
}
