/* The quick way onto a board: upright_polled.c keeps the tick from a microsecond clock, and needs only these
 * functions and the three serial ones of upright_board.h. None may wait for long.
 */
#ifndef UPRIGHT_PORT_H
#define UPRIGHT_PORT_H

#include "upright_board.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A free-running clock that wraps at 32 bits. */
uint32_t upright_port_microseconds(void);

/* Fill in the counts or values of the states, the emergency stop, and board_fault if a sensor or driver has failed. */
void upright_port_sense(upright_sensors *sensors);

/* Make the actuator do this until the next call; off unless drive->enabled. Called in every tick.
 * A driver that is slow to start can do so, with no effort, once `armed` is true. */
void upright_port_drive(const upright_drive *drive, bool armed);

/* Called after every tick. */
void upright_port_feed_watchdog(void);

#ifdef __cplusplus
}
#endif

#endif
