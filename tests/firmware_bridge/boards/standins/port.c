/* What a user writes by following PORTING.md. */
#include <math.h>
#include <string.h>

#include "upright_port.h"
#include "upright_settings.h"
#include "world.h"

static double turns_at_reset;

uint32_t upright_port_microseconds(void) { return world.microseconds; }
void upright_port_feed_watchdog(void) {}
size_t upright_board_room(void) { return world.room - world.sent_count; }

void upright_port_sense(upright_sensors *sensors)
{
    sensors->counts[UPRIGHT_FIRST_ENCODER_STATE] = lround((world.turns - turns_at_reset) * UPRIGHT_FIRST_ENCODER_COUNTS);
    sensors->emergency_stop = world.stop_open;
}

void upright_port_drive(const upright_drive *drive, bool armed)
{
    (void)armed;
    world.torque = drive->effort[0];
    world.motor_on = drive->enabled;
}

size_t upright_board_read(uint8_t *bytes, size_t most)
{
    size_t count = 0;

    while (count < most && world.received_at < world.received_count) {
        bytes[count++] = world.received[world.received_at++];
    }
    return count;
}

void upright_board_write(const uint8_t *bytes, size_t count)
{
    memcpy(world.sent + world.sent_count, bytes, count);
    world.sent_count += count;
}

void setup(void)
{
    turns_at_reset = world.turns;
    upright_loop_start(NULL);
}

void loop(void) { upright_loop_step(); }
