/* The core's memory. A board includes this only to allocate an upright_core: every field is
 * private, and may change with any release. */
#ifndef UPRIGHT_STATE_H
#define UPRIGHT_STATE_H

#include "upright.h"
#include "upright_swing_state.h"

#define UPRIGHT_MAX_VARIABLES (UPRIGHT_MAX_STATES + UPRIGHT_MAX_INPUTS)
#define UPRIGHT_MAX_NODES 352
#define UPRIGHT_MAX_WINDOW_TICKS 32
#define UPRIGHT_QUEUE_TICKS (UPRIGHT_MAX_DELAY_TICKS + 1)
#define UPRIGHT_MAX_PROBE_STEPS 16
#define UPRIGHT_RING_WORDS 896
#define UPRIGHT_REQUEST_BYTES 240
#define UPRIGHT_ANSWER_BYTES 508
#define UPRIGHT_MEMO_BYTES 168

/* The start of a bundle. docs/spec/bundle.md describes each field. */
typedef struct {
    uint32_t magic;
    uint16_t format, length;
    uint32_t crc;
    char names[UPRIGHT_NAMES_BYTES];
    float rate_hz;
    uint8_t states, inputs, delay_ticks, window_ticks;
    uint8_t policy, input_as_state, atoms, equations;
    uint16_t nodes, hold_nodes, lyapunov_terms, controller_terms, moves, dither_ticks;
    uint8_t sensing[UPRIGHT_MAX_STATES], source[UPRIGHT_MAX_STATES];
    float step[UPRIGHT_MAX_STATES];
    uint32_t jump_counts[UPRIGHT_MAX_STATES];
    float scale[UPRIGHT_MAX_VARIABLES];
    float limit_low[UPRIGHT_MAX_INPUTS], limit_high[UPRIGHT_MAX_INPUTS];
    float input_low[UPRIGHT_MAX_INPUTS], input_high[UPRIGHT_MAX_INPUTS];
    float span[UPRIGHT_MAX_INPUTS], box_low[UPRIGHT_MAX_INPUTS], box_high[UPRIGHT_MAX_INPUTS];
    float catch_level, handover_level, trip_level;
    float barrier_level, barrier_rate, paper_gain, dither;
} upright_header;

/* What follows the header in format 2. */
typedef struct {
    float equilibrium[UPRIGHT_MAX_VARIABLES];
    float held[UPRIGHT_MAX_INPUTS];
    uint8_t guard_tries, nonlinear_terms;
    uint16_t angles;
} upright_extension;

/* What follows that in format 3. */
typedef struct {
    uint32_t jump_counts[UPRIGHT_MAX_STATES];
    float trip_level, calm_level;
    float band[UPRIGHT_MAX_INPUTS];
    uint32_t settling_ticks, is_banded;
} upright_recovery;

/* The way of a bundle's equilibrium to a set-point. */
typedef struct {
    float goal[UPRIGHT_MAX_STATES];
    float stride[UPRIGHT_MAX_STATES]; /* about how far from rest the region reaches */
    float share, goal_share;          /* of the guard's levels: what the limits leave here, and there */
    bool is_moving, is_away;
} upright_journey;

typedef struct {
    union {
        upright_header header;
        uint8_t bytes[UPRIGHT_MAX_BUNDLE_BYTES];
        uint16_t halves[UPRIGHT_MAX_BUNDLE_BYTES / 2];
        float floats[UPRIGHT_MAX_BUNDLE_BYTES / 4];
    } data;
    upright_extension extension; /* all zero in format 1; its equilibrium follows the journey */
    upright_recovery recovery;   /* all zero before format 3 */
    upright_journey journey;
    /* Where each section starts, in 32-bit words. */
    uint16_t step_at, correction_at, monomials_at, nonlinear_at;
    uint16_t products_at, lyapunov_at, controller_at, atoms_at, equations_at, moves_at;
    uint16_t variables, leaves;
    bool swings;
    upright_swing_plan swing; /* if it does */
} upright_bundle;

/* Monomials at the present state, and room for derivatives with respect to them. */
typedef struct {
    float value[UPRIGHT_MAX_NODES], adjoint[UPRIGHT_MAX_NODES];
} upright_nodes;

typedef struct {
    uint32_t random, move, segment, segment_age, dither_left[UPRIGHT_MAX_INPUTS];
    float dither[UPRIGHT_MAX_INPUTS];
} upright_explorer;

typedef struct {
    float wanted[UPRIGHT_MAX_INPUTS]; /* any numbers at all */
    uint32_t ticks_valid;
    uint16_t lease_ticks;  /* for how long after a sample the host's answer to it may act */
    uint16_t stride_ticks; /* between the samples that the host gets */
    bool on;
} upright_filter;

typedef struct {
    float input[UPRIGHT_MAX_INPUTS];
    uint8_t actor;
    bool is_rate;
} upright_command;

typedef struct {
    uint32_t history[UPRIGHT_MAX_WINDOW_TICKS][UPRIGHT_MAX_STATES];
    uint32_t counts[UPRIGHT_MAX_STATES]; /* signed and zeroed; unsigned so that they may wrap */
    uint32_t origin[UPRIGHT_MAX_STATES]; /* the raw counts at encoder_zero: 0 but for an absolute sensor */
    float values[UPRIGHT_MAX_STATES];
    bool started, homed;
} upright_senses;

/* An absolute sensor gives `counts` at encoder_zero, and again after each turn. No turn, no zero. */
typedef struct {
    uint32_t counts, turn_counts;
} upright_zero;

typedef struct {
    upright_zero zero[UPRIGHT_MAX_STATES];
    uint8_t memo[UPRIGHT_MEMO_BYTES];
} upright_note_contents;

/* As it is stored, in whole units of UPRIGHT_PROGRAM_BYTES. All zero where there is none. */
typedef struct {
    upright_note_contents contents;
    uint32_t fingerprint, crc;
} upright_note;

typedef struct {
    uint32_t ring[UPRIGHT_RING_WORDS];
    uint32_t oldest, held, acknowledged;
    uint32_t start_tick, age, ticks;
    bool running, dropping, follows_activity;
} upright_recorder;

typedef struct {
    uint32_t used[2]; /* bytes; the whole slot when it must be erased before more is written */
    uint32_t sequence, written, mark;
    uint8_t newest, target, failures, gate;
    bool dirty, writing;
} upright_store;

typedef struct {
    uint32_t crc, length, received, age;
    uint8_t stage;
} upright_push;

typedef struct {
    uint8_t request[UPRIGHT_REQUEST_BYTES];
    uint32_t request_crc;
    uint16_t request_length;
    uint8_t block_left;
    bool owes_zero, in_frame, overflowed, request_ready;

    uint8_t answer[UPRIGHT_ANSWER_BYTES];
    uint32_t answer_crc;
    uint16_t answer_length, answer_at, block_end;
    uint8_t answer_stage;
    bool block_full;

    uint32_t last_request_crc, silent_ticks, damaged_frames;
    uint16_t poll_sequence, poll_samples, poll_ticks, poll_situation;
    uint8_t last_result;
    bool greeted, polled, stream_due;
} upright_link;

typedef struct {
    float input[UPRIGHT_MAX_PROBE_STEPS][UPRIGHT_MAX_INPUTS];
    uint16_t ticks[UPRIGHT_MAX_PROBE_STEPS];
    uint8_t steps, step;
} upright_probe;

struct upright_core {
    const upright_config *config;
    const upright_storage *storage;
    upright_bundle bundles[2];
    upright_bundle *active, *confirmed; /* they differ during a trial; either may be NULL */
    upright_nodes nodes;
    upright_explorer explorer;
    upright_filter filter;
    upright_senses senses;
    upright_recorder recorder;
    upright_store store;
    upright_note note;
    upright_push push;
    upright_link link;
    upright_probe probe;
    upright_route route;
    upright_swinger swinger;
    upright_fence fence; /* of the present swing or probe */
    upright_brake brake;
    upright_command queue[UPRIGHT_QUEUE_TICKS];  /* by the tick that computed it */
    upright_command output[UPRIGHT_QUEUE_TICKS]; /* by the tick that returned it */
    float estimate[UPRIGHT_MAX_VARIABLES]; /* in the user's own states, as the host sees them */
    float expected[UPRIGHT_MAX_VARIABLES]; /* the observer's offsets for the next tick */
    float level_share, peak_level_share;
    uint32_t tick; /* the latest; the first is 1 */
    uint32_t dwell_ticks, ticks_left, queued_ticks, seed, worst_tick_ns;
    uint32_t unsettled_ticks; /* after a recovery: for how long no other input may act yet */
    upright_mode mode;
    upright_fault fault, standing_fault;
    bool enabled, host_was_lost, streaming;
    bool has_ventured; /* an input or a set-point that no recovery covers, since it last balanced */
    bool zero_tested; /* the host's word, which a reset or a fault takes back */
};

#endif
