/* Integrates a plant given as a register program (see program.py), so a new plant needs no compile.
 *
 * Registers start with the states, the inputs and one switch for each sign() in the plant. A switch
 * is held through a step, at the value in [-1, 1] that agrees with where the step ends. That makes
 * dry friction stick exactly, where evaluating sign() inside the step would chatter and creep.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

#define MOST 32        /* states; a problem file has far fewer */
#define FINEST 14      /* a step is halved at most this many times */
#define RELATIVE 1e-9  /* error allowed in one step */
#define ABSOLUTE 1e-13

/* The order is that of program.Op. */
enum {
    ADD, SUB, MUL, DIV, FMA, MIN, MAX, ABS, SIN, COS, SQRT, POW,
    TAN, TANH, EXP, LOG, ATAN, ATAN2, ASIN, ACOS, SINH, COSH
};

typedef struct {
    const int32_t *code;    /* rows of op, target, a, b, c */
    const int32_t *results; /* registers of the derivatives, then of each sign()'s argument */
    double *registers;
    int32_t length, states, inputs, switches;
} Plant;

static void evaluate(const Plant *plant, const double *x)
{
    double *r = plant->registers;
    memcpy(r, x, sizeof(double) * (size_t)plant->states);
    for (const int32_t *row = plant->code; row < plant->code + 5 * plant->length; row += 5) {
        double a = r[row[2]], b = r[row[3]], value = NAN;
        switch (row[0]) {
        case ADD: value = a + b; break;
        case SUB: value = a - b; break;
        case MUL: value = a * b; break;
        case DIV: value = a / b; break;
        case FMA: value = a * b + r[row[4]]; break;
        case MIN: value = b < a ? b : a; break;
        case MAX: value = b > a ? b : a; break;
        case ABS: value = fabs(a); break;
        case SIN: value = sin(a); break;
        case COS: value = cos(a); break;
        case SQRT: value = sqrt(a); break;
        case POW: value = pow(a, b); break;
        case TAN: value = tan(a); break;
        case TANH: value = tanh(a); break;
        case EXP: value = exp(a); break;
        case LOG: value = log(a); break;
        case ATAN: value = atan(a); break;
        case ATAN2: value = atan2(a, b); break;
        case ASIN: value = asin(a); break;
        case ACOS: value = acos(a); break;
        case SINH: value = sinh(a); break;
        case COSH: value = cosh(a); break;
        }
        r[row[1]] = value;
    }
}

/* The argument of one sign() at the state last evaluated. */
static double argument(const Plant *plant, int which)
{
    return plant->registers[plant->results[plant->states + which]];
}

static void runge_kutta(const Plant *plant, const double *x, double h, double *end)
{
    static const double ahead[4] = {0.5, 0.5, 1.0, 0.0}, weight[4] = {1.0, 2.0, 2.0, 1.0};
    double stage[MOST], sum[MOST] = {0};
    for (int k = 0; k < 4; k++) {
        evaluate(plant, k == 0 ? x : stage);
        for (int i = 0; i < plant->states; i++) {
            double slope = plant->registers[plant->results[i]];
            sum[i] += weight[k] * slope;
            stage[i] = x[i] + ahead[k] * h * slope;
        }
    }
    for (int i = 0; i < plant->states; i++) end[i] = x[i] + h / 6 * sum[i];
}

static double argument_after(const Plant *plant, const double *x, double h, int which)
{
    double end[MOST];
    runge_kutta(plant, x, h, end);
    evaluate(plant, end);
    return argument(plant, which);
}

static void step(const Plant *plant, const double *x, double h, double *end)
{
    double *switches = plant->registers + plant->states + plant->inputs;
    /* Switches pull on each other, so sweep until none moves. They start from the last step's. */
    for (int sweep = 0, moved = 1; moved && sweep < 20; sweep++) {
        moved = 0;
        for (int j = 0; j < plant->switches; j++) {
            double before = switches[j];
            switches[j] = 1;
            double up = argument_after(plant, x, h, j);
            switches[j] = -1;
            double down = argument_after(plant, x, h, j);
            if (up < down) { /* it opposes the motion: take what stops it, if that is in range */
                switches[j] = fmax(-1, fmin(1, (up + down) / (down - up)));
            } else {
                evaluate(plant, x);
                switches[j] = (argument(plant, j) > 0) - (argument(plant, j) < 0);
            }
            moved |= plant->switches > 1 && fabs(switches[j] - before) > 1e-12;
        }
    }
    runge_kutta(plant, x, h, end);
}

/* Returns 0, leaving x at its last finite value, if the plant cannot be followed further. */
static int refine(const Plant *plant, double *x, double h, int depth)
{
    double whole[MOST], middle[MOST], halves[MOST];
    int close = 1, finite = 1;
    step(plant, x, h, whole);
    step(plant, x, h / 2, middle);
    step(plant, middle, h / 2, halves);
    for (int i = 0; i < plant->states; i++) {
        finite &= isfinite(halves[i]) != 0;
        close &= fabs(whole[i] - halves[i]) <= RELATIVE * fabs(halves[i]) + ABSOLUTE;
    }
    if (!(close && finite) && depth < FINEST)
        return refine(plant, x, h / 2, depth + 1) && refine(plant, x, h / 2, depth + 1);
    if (finite) memcpy(x, halves, sizeof(double) * (size_t)plant->states);
    return finite;
}

EXPORT int physics_advance(const Plant *plant, double *x, double seconds)
{
    return refine(plant, x, seconds, 0);
}
