/* What a board supplies to upright_loop.c, and the two calls that run the firmware on it.
 *
 * The timing that a certificate assumes: at each tick's edge the board applies the drive that it was given
 * in advance, and samples its sensors. The time spent computing then changes nothing that the plant can feel.
 * No function here may wait.
 */
#ifndef UPRIGHT_BOARD_H
#define UPRIGHT_BOARD_H

#include "upright.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Start the core, with the actuator already off. `storage` may be NULL. Reading it takes a while, so start
 * the tick and the watchdog afterwards. False if the generated configuration is malformed. */
bool upright_loop_start(const upright_storage *storage);

/* Run a tick if one is due, or else one short step of link work. False when there was nothing to do. */
bool upright_loop_step(void);

/* See upright_gate_storage. A board whose flash troubles nothing need not call this. */
void upright_loop_gate_storage(upright_store_gate gate);

/* True once after each edge, with what was sampled there. `sensors` arrives zeroed. */
bool upright_board_take_tick(upright_sensors *sensors);

/* What to apply at the next edge, in place of any earlier plan. */
void upright_board_plan(const upright_drive *next);

/* The tick is done: feed the watchdog. Apply `now` if it differs from the plan, as it does on a catch or a fault.
 * `armed` is true from arming until a stop or a fault, also while the rig waits with its actuator off. */
void upright_board_finish_tick(const upright_drive *now, bool armed);

/* The serial port: copy what has come and return how much; how much can be queued; queue no more than that. */
size_t upright_board_read(uint8_t *bytes, size_t most);
size_t upright_board_room(void);
void upright_board_write(const uint8_t *bytes, size_t count);

#ifdef __cplusplus
}
#endif

#endif
