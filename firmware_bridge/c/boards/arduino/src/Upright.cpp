#include "Upright.h"

namespace {

struct {
    Stream *link;
    Upright::Sense sense;
    Upright::Drive drive;
    void (*alive)();
    bool running;
    bool link_tells_room;
} sketch;

} // namespace

bool Upright::begin(Stream &link, Sense sense, Drive drive, void (*alive)(), const upright_storage *storage)
{
    sketch = {&link, sense, drive, alive, false, false};
    sketch.running = sense && drive && upright_loop_start(storage);
    return sketch.running;
}

void Upright::update()
{
    if (sketch.running) {
        upright_loop_step();
    }
}

uint32_t upright_port_microseconds(void) { return micros(); }
void upright_port_sense(upright_sensors *sensors) { sketch.sense(*sensors); }
void upright_port_drive(const upright_drive *drive, bool armed) { sketch.drive(*drive, armed); }

void upright_port_feed_watchdog(void)
{
    if (sketch.alive) {
        sketch.alive();
    }
}

size_t upright_board_read(uint8_t *bytes, size_t most)
{
    size_t count = 0;

    while (count < most && sketch.link->available() > 0) {
        bytes[count++] = static_cast<uint8_t>(sketch.link->read());
    }
    return count;
}

size_t upright_board_room(void)
{
    const int room = sketch.link->availableForWrite();

    sketch.link_tells_room |= room > 0;
    /* Some cores always answer 0. There, one byte at a time keeps any wait short. */
    return room > 0 ? static_cast<size_t>(room) : sketch.link_tells_room ? 0 : 1;
}

void upright_board_write(const uint8_t *bytes, size_t count) { sketch.link->write(bytes, count); }
