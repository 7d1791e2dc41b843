/* The main loop of every board: ticks first, the link in the time that is left. */
#include <string.h>

#include "upright_board.h"
#include "upright_state.h"

#define CHUNK_BYTES 32u /* small, since a tick that falls due has to wait for the step under way */

static upright_core core;

/* Bytes from the port that the core has not taken yet. */
static struct {
    uint8_t bytes[CHUNK_BYTES];
    size_t start, end;
} incoming;

static void plan_next_drive(void)
{
    upright_drive next;

    if (!upright_next_drive(&core, &next)) {
        memset(&next, 0, sizeof next);
    }
    upright_board_plan(&next);
}

static void run_tick(const upright_sensors *sensors)
{
    upright_drive now;

    upright_tick(&core, sensors, &now);
    plan_next_drive();
    const upright_mode mode = upright_get_mode(&core);
    upright_board_finish_tick(&now, mode != UPRIGHT_OFF && mode != UPRIGHT_FAULTED);
}

static bool receive(void)
{
    if (incoming.start == incoming.end) {
        incoming.start = 0;
        incoming.end = upright_board_read(incoming.bytes, CHUNK_BYTES);
    }
    const size_t taken = upright_receive(&core, incoming.bytes + incoming.start, incoming.end - incoming.start);
    incoming.start += taken;
    return taken > 0u;
}

static bool transmit(void)
{
    uint8_t bytes[CHUNK_BYTES];
    const size_t room = upright_board_room();
    const size_t count = upright_transmit(&core, bytes, room < CHUNK_BYTES ? room : CHUNK_BYTES);

    if (count > 0u) {
        upright_board_write(bytes, count);
    }
    return count > 0u;
}

bool upright_loop_start(const upright_storage *storage) { return upright_init(&core, &upright_rig, storage); }

void upright_loop_gate_storage(upright_store_gate gate) { upright_gate_storage(&core, gate); }

bool upright_loop_step(void)
{
    upright_sensors sensors;

    memset(&sensors, 0, sizeof sensors);
    if (upright_board_take_tick(&sensors)) {
        run_tick(&sensors);
        return true;
    }
    const bool received = receive();
    const bool more = upright_service(&core);
    plan_next_drive(); /* a command may have stopped the rig */
    return transmit() || received || more;
}
