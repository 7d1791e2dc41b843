/* The exploration QP, solved by OSQP's generated code and never taken on trust.
 *
 * OSQP's tolerances are absolute, it calls a solve on NaN "solved", and it reports infeasibility
 * with a finite number. So the row is normalised, bad data never reach it, and each answer is
 * checked and moved onto the row. It runs a fixed number of iterations, so that a tick's time is known.
 * Its workspaces are global: solve from one thread at a time. */
#include "upright_private.h"

#include "osqp.h"
#include "qp_one_workspace.h"
#include "qp_many_workspace.h"

#define FAR 16.0f       /* beyond any unit row over the box */
#define TOLERANCE 1e-5f /* of the input's span: rounding only */
#define POLISH_STEPS 4  /* one for each input that may reach a side of the box, and one to confirm */

static float along_row(const upright_qp *qp, const float *point, int32_t inputs) {
    float sum = 0.0f;
    for (int32_t j = 0; j < inputs; j++) sum += qp->row[j] * point[j];
    return sum;
}

static bool normalise(upright_qp *qp, int32_t inputs) {
    float poison = qp->bound - qp->bound, largest = 0.0f;
    for (int32_t j = 0; j < inputs; j++) {
        float sum = qp->desire[j] + qp->row[j] + qp->low[j] + qp->high[j];
        poison += sum - sum;
        if (upright_abs(qp->row[j]) > largest) largest = upright_abs(qp->row[j]);
    }
    if (poison != 0.0f) return false;
    if (largest == 0.0f) {
        qp->bound = qp->bound < 0.0f ? -FAR : FAR;
        return true;
    }
    for (int32_t j = 0; j < inputs; j++) qp->row[j] /= largest;
    qp->bound = upright_clamp(qp->bound / largest, -FAR, FAR);
    return true;
}

/* Constraint 0 is the row and the rest are the box. Spare variables are pinned to zero. */
static bool run_osqp(upright_qp *qp, int32_t inputs, float *multiplier) {
    OSQPSolver *solver = inputs == 1 ? &qp_one_solver : &qp_many_solver;
    int32_t size = inputs == 1 ? 1 : UPRIGHT_MAX_INPUTS;
    OSQPFloat cost[UPRIGHT_MAX_INPUTS], matrix[2 * UPRIGHT_MAX_INPUTS];
    OSQPFloat low[1 + UPRIGHT_MAX_INPUTS], high[1 + UPRIGHT_MAX_INPUTS];
    low[0] = -FAR;
    high[0] = qp->bound;
    for (int32_t j = 0; j < size; j++) {
        bool used = j < inputs;
        cost[j] = used ? -qp->desire[j] : 0.0f;
        matrix[2 * j] = used ? qp->row[j] : 0.0f;
        matrix[2 * j + 1] = 1.0f;
        low[1 + j] = used ? qp->low[j] : 0.0f;
        high[1 + j] = used ? qp->high[j] : 0.0f;
    }
    if (osqp_update_data_vec(solver, cost, low, high) ||
        osqp_update_data_mat(solver, NULL, NULL, 0, matrix, NULL, 2 * size) || osqp_solve(solver)) {
        return false;
    }
    if (solver->info->status_val != OSQP_SOLVED) return false;
    for (int32_t j = 0; j < inputs; j++) {
        if (!(upright_abs(solver->solution->x[j]) < FAR)) return false;
        qp->answer[j] = upright_clamp(solver->solution->x[j], qp->low[j], qp->high[j]);
    }
    *multiplier = solver->solution->y[0];
    return true;
}

/* Newton's method on the row's multiplier, from OSQP's. The answer is replaced only by the optimum. */
static void polish(upright_qp *qp, int32_t inputs, float multiplier) {
    for (unsigned step = 0; step < POLISH_STEPS && multiplier >= 0.0f; step++) {
        float point[UPRIGHT_MAX_INPUTS] = {0.0f}, slope = 0.0f;
        for (int32_t j = 0; j < inputs; j++) {
            float unboxed = qp->desire[j] - multiplier * qp->row[j];
            point[j] = upright_clamp(unboxed, qp->low[j], qp->high[j]);
            if (point[j] == unboxed) slope += qp->row[j] * qp->row[j];
        }
        float excess = along_row(qp, point, inputs) - qp->bound;
        if (upright_abs(excess) <= TOLERANCE) {
            memcpy(qp->answer, point, sizeof point);
            return;
        }
        multiplier += excess / (slope > 0.0f ? slope : 1.0f);
    }
}

/* Moves the answer along the line to `other`, which lies on the row's other side, until it is on the row. */
static void move_onto_row(upright_qp *qp, const float *other, int32_t inputs) {
    float reached = along_row(qp, qp->answer, inputs);
    if (reached == qp->bound) return;
    float share = (reached - qp->bound) / (reached - along_row(qp, other, inputs));
    for (int32_t j = 0; j < inputs; j++) {
        float moved = qp->answer[j] + share * (other[j] - qp->answer[j]);
        qp->answer[j] = upright_clamp(moved, qp->low[j], qp->high[j]);
    }
}

/* 1 if `answer` lies in the box and meets the row, else 0. The box must hold the origin. */
int32_t upright_qp_solve(upright_qp *qp, int32_t inputs) {
    if (!normalise(qp, inputs)) return 0;
    float safest[UPRIGHT_MAX_INPUTS], nearest[UPRIGHT_MAX_INPUTS];
    for (int32_t j = 0; j < inputs; j++) {
        safest[j] = qp->bound > 0.0f ? 0.0f : qp->row[j] > 0.0f ? qp->low[j] : qp->high[j];
        qp->answer[j] = nearest[j] = upright_clamp(qp->desire[j], qp->low[j], qp->high[j]);
    }
    if (along_row(qp, nearest, inputs) <= qp->bound) return 1;
    float multiplier;
    if (along_row(qp, safest, inputs) > qp->bound || !run_osqp(qp, inputs, &multiplier)) return 0;
    if (inputs > 1) polish(qp, inputs, multiplier);

    /* The optimum lies on the row, which with one input is a single point. */
    move_onto_row(qp, along_row(qp, qp->answer, inputs) > qp->bound ? safest : nearest, inputs);
    return along_row(qp, qp->answer, inputs) <= qp->bound + TOLERANCE;
}
