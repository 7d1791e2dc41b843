/* A board without interrupts: the main loop watches the clock for each tick's edge. */
#include "upright_port.h"

#define NS_IN_US 1000u
#define LATE_SHARE 4u /* an edge seen more than a quarter of a tick late is a missed deadline */

static struct {
    bool started, armed, enabled;
    uint32_t period_ns;
    uint32_t edge_us, edge_rest_ns; /* the next edge; the rest keeps the mean rate exact */
    uint32_t began_us, took_us;
    upright_drive planned;
} board;

static void schedule_next_edge(void)
{
    const uint32_t ns = board.edge_rest_ns + board.period_ns;

    board.edge_us += ns / NS_IN_US;
    board.edge_rest_ns = ns % NS_IN_US;
}

bool upright_board_take_tick(upright_sensors *sensors)
{
    const uint32_t now_us = upright_port_microseconds();

    if (!board.started) {
        board.started = true;
        board.period_ns = (uint32_t)(1e9f / upright_rig.rate_hz + 0.5f);
        board.edge_us = now_us;
    }
    if ((int32_t)(now_us - board.edge_us) < 0) {
        return false;
    }
    const bool late = now_us - board.edge_us > board.period_ns / (LATE_SHARE * NS_IN_US);
    if (late) {
        board.edge_us = now_us; /* no burst of ticks to catch up */
        board.planned = (upright_drive){.enabled = false};
    }
    schedule_next_edge();
    board.began_us = now_us;
    board.enabled = board.planned.enabled;
    upright_port_drive(&board.planned, board.armed);
    upright_port_sense(sensors);
    sensors->missed_deadline |= late;
    sensors->last_tick_ns = board.took_us < UINT32_MAX / NS_IN_US ? board.took_us * NS_IN_US : UINT32_MAX;
    return true;
}

void upright_board_plan(const upright_drive *next) { board.planned = *next; }

void upright_board_finish_tick(const upright_drive *now, bool armed)
{
    if (now->enabled != board.enabled || armed != board.armed) {
        upright_port_drive(now, armed);
    }
    board.armed = armed;
    board.took_us = upright_port_microseconds() - board.began_us;
    upright_port_feed_watchdog();
}
