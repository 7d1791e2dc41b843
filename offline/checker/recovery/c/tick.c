/* Runs a program on a set, tick by tick, until the set is within its target. */
#include "reach.h"

/* Slack counts anew wherever a form is used, and a symbol only once. An observer relies on that for a reading's error. */
#define WORTH_A_SYMBOL 1e-9

enum { UNDER_WAY, ARRIVED, BEYOND_A_LIMIT, UNBOUNDED };

/* Widens a watch's range, to take in the form give or take `further`. */
void record(Tick *tick, int watch, Form *form, double further) {
    double radius = up(rough_spread(tick, form) + further + EPS * fabs(form->centre));
    if (form->centre - radius >= tick->low[watch] && form->centre + radius <= tick->high[watch]) return;
    radius = up(spread(tick, form) + further + EPS * fabs(form->centre));
    if (!(form->centre - radius >= tick->low[watch])) tick->low[watch] = form->centre - radius;
    if (!(form->centre + radius <= tick->high[watch])) tick->high[watch] = form->centre + radius;
    if (!(radius < INFINITY)) tick->low[watch] = -INFINITY, tick->high[watch] = INFINITY;
}

/* Lemma 11: each output as a form. Outputs share the fresh symbol of each error variable. */
static bool evaluate(Tick *tick, const Step *step, Expansion *x) {
    const Tape *tape = &step->tape;
    for (int i = 0; i < tape->inputs; i++) {
        x->input[i] = &tick->registers[tape->input[i]];
        x->centre[i] = x->input[i]->centre;
        x->radius[i] = x->is_linear ? rough_spread(tick, x->input[i]) : spread(tick, x->input[i]);
    }
    if (!expand(tick, x)) return false;
    int first_error = tick->used;
    for (int e = 0; e < tape->errors; e++) fresh_symbol(tick, tape->source[e]);
    for (int k = 0; k < tape->outputs; k++) {
        const Taylor *model = &x->model[tape->output[k]];
        Form *form = k < step->unwatched ? &tick->registers[step->result + k] : tick->spare_form;
        double shift, rest = curvature(x, model, true, &shift);
        linear_form(tick, x, model, form);
        for (int e = 0; e < tape->errors; e++) add_slope(form, first_error + e, model->linear[tape->inputs + e]);
        add_constant(form, shift);
        if (k >= step->unwatched) record(tick, step->watch + k - step->unwatched, form, rest);
        else if (rest > WORTH_A_SYMBOL * model->all_terms) add_slope(form, fresh_symbol(tick, 0), rest);
        else form->slack = up(form->slack + rest), form->size = up(form->size + rest);
    }
    return true;
}

/* Lemma 15: each row of `target` is weights on the coordinates and on the symbols, and a constant. Their sum must be
 * from -1 to 1. */
static bool is_within(Tick *tick, const double *target) {
    int n = tick->set->coordinates, symbols = tick->set->symbols;
    Form *form = tick->spare_form;
    for (int row = 0; row < n; row++, target += n + symbols + 1) {
        set_constant(tick, form, target[n + symbols]);
        for (int i = 0; i < n; i++) add_form(tick, form, target[i], &tick->registers[i]);
        if (!(fabs(form->centre) < 1)) return false;
        for (int j = 0; j < symbols; j++) add_slope(form, n + j, target[n + j]);
        if (!(up(fabs(form->centre) + spread(tick, form)) <= 1)) return false;
    }
    return true;
}

static int one_tick(Tick *tick, const Program *program, Expansion *expansions) {
    for (int k = 0; k < program->steps; k++) {
        const Step *step = &program->step[k];
        if (!(step->states ? flow : evaluate)(tick, step, &expansions[k])) return UNBOUNDED;
    }
    for (int w = 0; w < program->watches; w++) {
        if (!(tick->low[w] >= program->floor[w] && tick->high[w] <= program->ceiling[w])) return BEYOND_A_LIMIT;
    }
    end_tick(tick, program->next);
    begin_tick(tick);
    return UNDER_WAY;
}

/* Zeroed memory, handed out in order. Without any, it only counts. */
typedef struct {
    char *memory;
    size_t used;
} Arena;

static void *take(Arena *arena, int count, size_t size) {
    size_t at = arena->used;
    arena->used += ((size_t)count * size + 63) / 64 * 64;
    return arena->memory ? arena->memory + at : NULL;
}

static void lay_out_expansion(Arena *arena, const Set *set, const Tape *tape, Expansion *x) {
    int variables = tape->inputs + tape->errors + tape->symbols, length = padded(variables);
    Taylor *models = take(arena, tape->nodes, sizeof(Taylor));
    for (int k = 0; k < tape->nodes; k++) {
        double *numbers = take(arena, (1 + tape->curved) * length, sizeof(double));
        if (models) models[k].linear = numbers, models[k].quadratic = numbers + length;
    }
    if (!x) return;
    *x = (Expansion){tape, set->balls, variables, tape->inputs + tape->errors, length, true, .model = models};
    for (int k = 0; k < tape->nodes; k++) x->is_linear &= tape->node[k].op <= SUM;
    for (int j = tape->inputs; j < variables; j++) x->radius[j] = 1;
}

static Expansion *lay_out(Arena *arena, const Program *program, Tick *tick) {
    const Set *set = tick->set;
    int n = set->coordinates, forms = program->registers + SCRATCH_FORMS;
    tick->first_fresh = n + set->symbols, tick->width = padded(tick->first_fresh + program->fresh);
    tick->source = take(arena, tick->width, sizeof(int));
    tick->extent = take(arena, tick->width, sizeof(double));
    tick->spare = take(arena, (n + 1) * n * ellipsoids(set), sizeof(double));
    tick->summands = take(arena, n * (n + 1) / 2, sizeof(Summand));
    tick->registers = take(arena, forms, sizeof(Form));
    double *slopes = take(arena, forms * tick->width, sizeof(double));
    Expansion *expansions = take(arena, program->steps, sizeof(Expansion));
    for (int k = 0; k < program->steps; k++) {
        lay_out_expansion(arena, set, &program->step[k].tape, expansions ? &expansions[k] : NULL);
    }
    if (!arena->memory) return NULL;
    tick->scratch = tick->registers + program->registers, tick->spare_form = tick->registers + forms - 1;
    for (int k = 0; k < forms; k++) tick->registers[k].slope = slopes + k * tick->width;
    for (int k = 0; k < tick->width; k++) tick->extent[k] = 1;
    return expansions;
}

/* Runs up to `*ticks` ticks, and leaves there how many were completed. `target` may be NULL. After a failure the set
 * means nothing. */
EXPORT int advance(Set *set, const Program *program, int *ticks, const double *target, double *low, double *high) {
    Tick tick = {.set = set, .low = low, .high = high};
    Arena arena = {0};
    int most = *ticks, outcome = UNDER_WAY;
    *ticks = 0;
    lay_out(&arena, program, &tick);
    arena = (Arena){calloc(arena.used, 1), 0};
    if (!arena.memory) return UNBOUNDED;
    Expansion *expansions = lay_out(&arena, program, &tick);
    begin_tick(&tick);
    while (outcome == UNDER_WAY && *ticks < most) {
        outcome = one_tick(&tick, program, expansions);
        if (outcome != UNDER_WAY) break;
        ++*ticks;
        if (target && is_within(&tick, target)) outcome = ARRIVED;
    }
    free(arena.memory);
    return outcome;
}
