/* Your board goes here; PORTING.md has the steps. As it stands this file builds, drives nothing,
 * and reports a board fault. A new export into this folder leaves it alone.
 */
#include "upright_port.h"
#include "upright_settings.h"

uint32_t upright_port_microseconds(void) { return 0; }

void upright_port_sense(upright_sensors *sensors)
{
    /* sensors->counts[UPRIGHT_FIRST_ENCODER_STATE] = ...;  sensors->emergency_stop = ...; */
    sensors->board_fault = true;
}

void upright_port_drive(const upright_drive *drive, bool armed)
{
    /* Command drive->effort[0], and set the driver's enable to drive->enabled. */
    (void)drive;
    (void)armed;
}

void upright_port_feed_watchdog(void) {}

size_t upright_board_read(uint8_t *bytes, size_t most)
{
    (void)bytes;
    (void)most;
    return 0;
}

size_t upright_board_room(void) { return 0; }

void upright_board_write(const uint8_t *bytes, size_t count)
{
    (void)bytes;
    (void)count;
}

int main(void)
{
    /* Switch the actuator off. Start the clock, the sensors, and the serial port at UPRIGHT_BAUD. */
    if (!upright_loop_start(NULL)) {
        return 1;
    }
    /* Start the watchdog. */
    for (;;) {
        (void)upright_loop_step();
    }
}
