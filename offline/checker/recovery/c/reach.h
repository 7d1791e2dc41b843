/* Carries a set of states through a sampled loop. The lemmas are those of docs/spec/recovery-proof.md.
 * offline/checker/recovery/native.py mirrors these structures. */
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* For a short loop whose body is already a vector operation. */
#define ROLLED _Pragma("clang loop vectorize(disable) unroll(disable)")

/* Lemma 1: the relative error of up to 4096 roundings in a row, or of one function of the C library. */
#define EPS 0x1p-40
#define ROOT_EPS 0x1p-20
#define TINY 0x1p-300 /* covers underflow */
static inline double up(double bound) { return bound * (1 + EPS) + TINY; }

/* Rows of numbers are padded with zeros to a multiple of this, so that a loop over them has no odd end. */
#define LANES 4
static inline int padded(int count) { return (count + LANES - 1) / LANES * LANES; }

/* to += weight * from, for at least the numbers from `begin` to before `end`. `from` is 0 outside them. */
static inline void add_row(double *restrict to, double weight, const double *restrict from, int begin, int end) {
    ROLLED for (int k = begin & -LANES; k < end; k += LANES) {
        for (int lane = 0; lane < LANES; lane++) (to + k)[lane] += weight * (from + k)[lane];
    }
}

#define AGES 12       /* ellipsoids for each source of error */
#define MAX_SOURCES 32
#define MAX_ELLIPSOIDS (AGES * MAX_SOURCES + LANES)
#define MAX_COORDINATES 96
#define MAX_STATES 12
#define MAX_VARIABLES 512
#define NO_SOURCE (-1)
#define GAUSSIAN (-2)

/* Symbols in consecutive groups, each of which lies in its own unit ball. */
typedef struct {
    int groups;
    const int *end;
} Balls;

/* Lemma 2: bounds weights . symbols, over the symbols from `from` to before `to`. */
static inline double ball_norm(Balls balls, const double *weights, int from, int to) {
    double total = 0;
    for (int group = 0; from < to; group++) {
        int end = balls.end[group] < to ? balls.end[group] : to;
        double squares = 0;
        if (end <= from) continue;
        ROLLED for (; from < end; from++) squares += weights[from] * weights[from];
        total += sqrt(squares);
    }
    return up(total);
}

/* The points centre + columns @ symbols + a sum of one point from each ellipsoid, each coordinate give or take its
 * slack. An ellipsoid with matrix Q is the points whose product with any l is at most sqrt(l' Q l). */
typedef struct {
    int coordinates, symbols, sources;
    Balls balls;
    double *centre, *columns, *slack;
    double *matrices;     /* [entry of the lower triangle][ellipsoid]. The last ellipsoid holds the Gaussian noise */
    const double *metric; /* a hint, which weighs the ellipsoids that are merged */
    int by_age[AGES], ticks_in[AGES];
    double drift[MAX_STATES], wobble[MAX_STATES]; /* guesses at the motion within a step, which `flow` confirms */
} Set;

static inline int ellipsoids(const Set *set) { return AGES * set->sources + LANES; }

enum { VARIABLE, SUM, PRODUCT, QUOTIENT, SIN, COS, EXP, LOG, SQRT, ATAN, TANH, CLIP, SIGN };

typedef struct {
    int node;
    double weight;
} Term;

/* A SUM adds `first` to its terms, give or take `second`. A CLIP is from `first` to `second`. */
typedef struct {
    int op, terms_at, terms;
    int variable; /* a VARIABLE's own, or the error variable that takes what a kink or a steep function leaves */
    int is_measured; /* a hint: whether the range of its linear part is worth asking the set for */
    double first, second;
} Node;

/* Expressions of the variables: first the `inputs`, then `errors` from -1 to 1, then the set's first `symbols`. */
typedef struct {
    int nodes, inputs, errors, symbols, outputs;
    int curved; /* a product of two later variables is bounded, and not kept */
    double rounding; /* of the arithmetic that the expressions stand for, relative to each node's terms */
    const Node *node;
    const Term *term;
    const int *input;  /* the register of each input */
    const int *source; /* of each error */
    const int *output; /* the node of each output */
} Tape;

/* Evaluates a tape into the registers from `result` on. With `states`, the first outputs are instead the rates of the
 * first inputs, in the coordinates of `channels`, and the registers get the states after `seconds`. Outputs from
 * `unwatched` on go to no register, and their ranges are recorded from `watch` on. */
typedef struct {
    Tape tape;
    int result, unwatched, watch;
    int states, substeps;
    double seconds; /* of one substep */
    const double *channels;
    const int *channel_source;
} Step;

/* One tick. The first registers hold the set's coordinates, and those of `next` become them. */
typedef struct {
    int steps, registers, fresh, watches;
    const Step *step;
    const int *next;
    const double *floor, *ceiling; /* of each watch */
} Program;

/* centre + slope . (the ellipsoids' point, the set's symbols, the tick's fresh symbols), give or take `slack`. */
typedef struct {
    double centre, slack;
    double size; /* bounds the sum of the sizes of all that went into it */
    double spread; /* kept by `spread`, and negative until then */
    double *slope;
} Form;

/* A row of numbers, one for each ellipsoid, and its weight in a sum. */
typedef struct {
    double weight;
    const double *row;
} Summand;

/* What a tick works in. */
typedef struct {
    Set *set;
    int first_fresh, first_wobble, used, width; /* among a form's slopes */
    int *source;                  /* of each slope that is a fresh symbol's */
    double *extent;               /* bounds each of a form's symbols */
    Form *registers, *scratch, *spare_form;
    Summand *summands;
    double *spare, *low, *high;
} Tick;

#define SERIES_TERMS 5
#define SCRATCH_FORMS ((SERIES_TERMS + 3) * MAX_STATES + 1)

/* centre + linear . t + the sum over i <= j of quadratic[i][j] t_i t_j, give or take `remainder`, where t is the
 * variables' offsets. Only those from `from` to before `to` appear. */
typedef struct {
    double centre, remainder;
    double *linear, *quadratic;
    double linear_size, flat_size, quadratic_size; /* bound each part */
    double all_terms;                              /* bounds the sum of the sizes of all its terms */
    int from, to;
    bool is_curved, is_known;
} Taylor;

/* A tape's variables, and a Taylor model of each of its nodes. */
typedef struct {
    const Tape *tape;
    Balls balls;
    int variables, first_symbol, row_length;
    bool is_linear;
    Form *input[MAX_VARIABLES];
    double centre[MAX_VARIABLES], radius[MAX_VARIABLES];
    Taylor *model;
} Expansion;

void begin_tick(Tick *tick);
void end_tick(Tick *tick, const int *next);
void set_constant(const Tick *tick, Form *form, double value);
void add_offset(const Tick *tick, Form *form, double weight, const Form *other);
void add_form(const Tick *tick, Form *form, double weight, const Form *other);
void add_constant(Form *form, double value);
void add_slope(Form *form, int symbol, double weight);
int fresh_symbol(Tick *tick, int source);
double spread(const Tick *tick, Form *form);
double rough_spread(const Tick *tick, const Form *form);

bool expand(const Tick *tick, Expansion *expansion);
double curvature(const Expansion *expansion, const Taylor *model, bool with_cross, double *shift);
void linear_form(const Tick *tick, const Expansion *expansion, const Taylor *model, Form *form);
double errors_in(const Expansion *expansion, const Taylor *model);
void record(Tick *tick, int watch, Form *form, double further);

bool flow(Tick *tick, const Step *step, Expansion *expansion);
