/* Upright on the Nucleo-F446RE. wiring.h is generated from the rig file's [hardware].
 *
 * The tick's interrupt drives the motors and samples the sensors; all else runs in the main loop. The interrupt
 * also switches the motors off by itself when the loop is late or the emergency stop is open.
 */
#include <string.h>

#include "chip.h"
#include "motors.h"
#include "upright_board.h"
#include "wiring.h"

#define FIRST_SLOT_SECTOR 4u
#define FIRST_SLOT_ADDRESS 0x08010000u
#define SLOT_BYTES 0x10000u /* sector 4, and the first half of sector 5 */

static const chip_encoder encoders[ENCODER_COUNT] = ENCODERS;
static const uint8_t encoder_states[ENCODER_COUNT] = ENCODER_STATES;
static const chip_pin stop_switch = STOP_PIN; /* closed to ground while all is well, so a cut wire stops too */
static const chip_pin armed_led = {GPIOA_BASE, 5};

static chip_clocks clocks;
static uint32_t watchdog_ms, last_tick_ns;
static bool ticking, reset_by_watchdog, lit;

/* Shared with the interrupt: the main loop touches it with interrupts off. */
static struct {
    chip_counter counters[ENCODER_COUNT];
    motor_signals planned, applied;
    bool due;        /* sampled, and not yet taken */
    bool unfinished; /* sampled, and the loop has not finished with it */
    bool late, stopped;
} edge;

static void apply(const motor_signals *signals)
{
    if (signals->enabled && !edge.late && !edge.stopped) {
        motors_apply(signals);
        edge.applied = *signals;
    } else if (edge.applied.enabled) {
        motors_off();
        edge.applied.enabled = false;
    }
}

void tick_interrupt(void)
{
    edge.late |= edge.unfinished;
    edge.stopped |= pin_read(stop_switch);
    for (unsigned n = 0; n < ENCODER_COUNT; n++) {
        counter_update(&edge.counters[n]);
    }
    apply(&edge.planned);
    edge.due = edge.unfinished = true;
}

bool upright_board_take_tick(upright_sensors *sensors)
{
    interrupts_off();
    const bool due = edge.due;
    if (due) {
        for (unsigned n = 0; n < ENCODER_COUNT; n++) {
            sensors->counts[encoder_states[n]] = edge.counters[n].count;
        }
        sensors->missed_deadline = edge.late;
        sensors->emergency_stop = edge.stopped;
        sensors->board_fault = reset_by_watchdog || !clocks.exact;
        sensors->last_tick_ns = last_tick_ns;
        edge.due = edge.late = edge.stopped = reset_by_watchdog = false;
    }
    interrupts_on();
    return due;
}

void upright_board_plan(const upright_drive *next)
{
    const motor_signals signals = motors_signals(next, lit);

    interrupts_off();
    edge.planned = signals;
    interrupts_on();
}

void upright_board_finish_tick(const upright_drive *now, bool armed)
{
    const motor_signals signals = motors_signals(now, armed);

    interrupts_off();
    if (memcmp(&signals, &edge.applied, sizeof signals) != 0) {
        apply(&signals);
    }
    edge.planned.enabled &= armed;
    edge.unfinished = edge.due;
    interrupts_on();
    if (armed != lit) {
        pin_write(armed_led, armed);
        lit = armed;
    }
    last_tick_ns = (TICK_CYCLES - 1u - REG(SYSTICK, CVR)) / (clocks.core_hz / 1000000u) * 1000u;
    watchdog_feed();
}

size_t upright_board_read(uint8_t *bytes, size_t most) { return serial_read(bytes, most); }
size_t upright_board_room(void) { return serial_room(); }
void upright_board_write(const uint8_t *bytes, size_t count) { serial_write(bytes, count); }

static uint32_t slot_address(unsigned slot, uint32_t offset) { return FIRST_SLOT_ADDRESS + slot * SLOT_BYTES + offset; }

static void read_slot(void *context, unsigned slot, uint32_t offset, uint8_t *bytes, uint32_t count)
{
    (void)context;
    memcpy(bytes, (const void *)slot_address(slot, offset), count);
}

static void program_slot(void *context, unsigned slot, uint32_t offset, const uint8_t *bytes)
{
    (void)context;
    flash_program(slot_address(slot, offset), bytes, UPRIGHT_PROGRAM_BYTES);
}

static void erase_slot(void *context, unsigned slot)
{
    (void)context;
    interrupts_off();
    motors_off(); /* a driver that was enabled early may be so still */
    edge.planned.enabled = edge.applied.enabled = false;
    interrupts_on();
    if (ticking) {
        watchdog_allow(WATCHDOG_LONGEST_MS);
    }
    flash_erase(FIRST_SLOT_SECTOR + slot, edge.counters, ENCODER_COUNT);
    if (ticking) {
        watchdog_allow(watchdog_ms);
    }
}

static void start_ticking(void)
{
    /* Without its clock the board ticks ten times slower, which leaves it time to tell the host so. */
    watchdog_ms = clocks.exact ? WATCHDOG_MS : WATCHDOG_LONGEST_MS;
    watchdog_start(watchdog_ms);
    REG(SYSTICK, RVR) = TICK_CYCLES - 1u;
    REG(SYSTICK, CVR) = 0u;
    REG(SYSTICK, CSR) = SYSTICK_CSR_CLKSOURCE | SYSTICK_CSR_TICKINT | SYSTICK_CSR_ENABLE;
    ticking = true;
}

/* An interrupt that is pending wakes the processor although they are off, so none can slip in before the sleep. */
static void sleep_unless_news(uint32_t serial_events_before)
{
    interrupts_off();
    if (!edge.due && serial_events() == serial_events_before) {
        __asm__ volatile("wfi\n\tcpsie i" ::: "memory");
    }
    interrupts_on();
}

int main(void)
{
    static const upright_storage storage = {NULL, SLOT_BYTES, read_slot, program_slot, erase_slot};

    pins_start();
    motors_start();
    pin_as_output(armed_led, false);
    pin_as_input(stop_switch, PULL_UP);
    for (unsigned n = 0; n < ENCODER_COUNT; n++) {
        edge.counters[n] = encoder_start(&encoders[n]);
    }
    reset_by_watchdog = watchdog_caused_reset();
    clocks = clocks_start();
    serial_start(clocks.apb1_hz, BAUD);
    if (!upright_loop_start(&storage)) {
        return 1;
    }
    start_ticking();
    for (;;) {
        const uint32_t events = serial_events();

        if (!upright_loop_step()) {
            sleep_unless_news(events);
        }
    }
}
