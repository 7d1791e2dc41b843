/* The core as a board on the host, with flash that can lose power in the middle of a write. */
#include "upright_host.h"

#define SERVICE_STEPS 24 /* in a tick: what a board with time to spare would manage */
#define WIRE_BYTES 4096

/* Shared with host/board.py, which owns the memory. */
typedef struct {
    upright_sensors sensors;
    upright_drive drive;
    uint32_t mode, fault, sent_count;
    uint32_t slot_bytes, flash_operations, cut_at_operation, erases_while_enabled, powered;
    uint8_t sent[WIRE_BYTES];
} host_panel;

typedef struct {
    host_panel *panel;
    uint8_t *flash;
    upright_config config;
    upright_storage storage;
    upright_core core;
    uint8_t received[WIRE_BYTES];
    size_t received_count;
} host_board;

static uint8_t *flash_at(host_board *board, unsigned slot, uint32_t offset) {
    return board->flash + slot * board->panel->slot_bytes + offset;
}

/* How many of an operation's bytes are done before the power goes. */
static uint32_t completed(host_panel *panel, uint32_t count) {
    if (!panel->powered) return 0;
    if (++panel->flash_operations != panel->cut_at_operation) return count;
    panel->powered = 0;
    return (panel->flash_operations * 2654435761u >> 8) % count;
}

static void read_flash(void *context, unsigned slot, uint32_t offset, uint8_t *bytes,
                       uint32_t count) {
    memcpy(bytes, flash_at(context, slot, offset), count);
}

static void program_flash(void *context, unsigned slot, uint32_t offset, const uint8_t *bytes) {
    host_board *board = context;
    uint32_t count = completed(board->panel, UPRIGHT_PROGRAM_BYTES);
    for (uint32_t i = 0; i < count; i++) flash_at(board, slot, offset)[i] &= bytes[i];
}

static void erase_flash(void *context, unsigned slot) {
    host_board *board = context;
    uint32_t size = board->panel->slot_bytes, count = completed(board->panel, size);
    board->panel->erases_while_enabled += board->panel->drive.enabled;
    /* From the far end, so that a torn erase leaves old records readable. */
    memset(flash_at(board, slot, size - count), 0xFF, count);
}

bool upright_host_configure(upright_config *config, const uint8_t *bytes, size_t count) {
    if (count != UPRIGHT_CONFIG_BYTES && count != sizeof *config) return false;
    memset(config, 0, sizeof *config);
    memcpy(config, bytes, count);
    return true;
}

EXPORT size_t upright_host_size(void) { return sizeof(host_board); }

EXPORT bool upright_host_boot(host_board *board, host_panel *panel, uint8_t *flash,
                              const uint8_t *config, size_t config_bytes) {
    if (!upright_host_configure(&board->config, config, config_bytes)) return false;
    board->panel = panel;
    board->flash = flash;
    board->received_count = 0;
    board->storage =
        (upright_storage){board, panel->slot_bytes, read_flash, program_flash, erase_flash};
    panel->powered = 1;
    return upright_init(&board->core, &board->config, &board->storage);
}

static void run_link(host_board *board, size_t room) {
    host_panel *panel = board->panel;
    size_t taken = 0;
    for (int step = 0; step < SERVICE_STEPS && panel->powered; step++) {
        taken += upright_receive(&board->core, board->received + taken, board->received_count - taken);
        bool more = upright_service(&board->core);
        size_t sent = upright_transmit(&board->core, panel->sent + panel->sent_count,
                                       room - panel->sent_count);
        panel->sent_count += (uint32_t)sent;
        if (!more && !sent) break;
    }
    board->received_count -= taken;
    memmove(board->received, board->received + taken, board->received_count);
}

EXPORT void upright_host_tick(host_board *board, const uint8_t *bytes, size_t count, size_t room) {
    host_panel *panel = board->panel;
    panel->sent_count = 0;
    if (panel->powered) {
        /* As on a UART, what does not fit is lost. */
        if (count > WIRE_BYTES - board->received_count) count = WIRE_BYTES - board->received_count;
        memcpy(board->received + board->received_count, bytes, count);
        board->received_count += count;
        upright_tick(&board->core, &panel->sensors, &panel->drive);
        run_link(board, room < WIRE_BYTES ? room : WIRE_BYTES);
    }
    if (!panel->powered) memset(&panel->drive, 0, sizeof panel->drive);
    panel->mode = panel->powered ? upright_get_mode(&board->core) : UPRIGHT_OFF;
    panel->fault = panel->powered ? upright_get_fault(&board->core) : UPRIGHT_FAULT_NONE;
}

bool upright_host_open(upright_bundle *bundle, const uint8_t *bytes, size_t length) {
    const upright_header *h = &bundle->data.header;
    if (length < sizeof *h || length > UPRIGHT_MAX_BUNDLE_BYTES) return false;
    memcpy(bundle->data.bytes, bytes, length);
    if (h->states > UPRIGHT_MAX_STATES || !h->inputs || h->inputs > UPRIGHT_MAX_INPUTS) return false;
    upright_config rig = {.rate_hz = h->rate_hz, .states = h->states, .inputs = h->inputs,
                          .delay_ticks = h->delay_ticks};
    memcpy(rig.names, h->names, sizeof rig.names);
    memcpy(rig.input_low, h->limit_low, sizeof rig.input_low);
    memcpy(rig.input_high, h->limit_high, sizeof rig.input_high);
    for (unsigned i = 0; i < h->states; i++) {
        rig.channel[i] =
            (upright_channel){.sensing = h->sensing[i], .source = h->source[i], .step = h->step[i]};
    }
    return upright_bundle_open(bundle, (uint32_t)length, h->crc, &rig) == RESULT_OK;
}

/* The host controller indexes by these bytes as freely as the tick does. */
EXPORT bool upright_host_bundle_is_sound(const uint8_t *bytes, size_t length) {
    upright_bundle bundle;
    return upright_host_open(&bundle, bytes, length);
}

/* For the host controller, which numba compiles. */
EXPORT int32_t upright_host_solve(upright_qp *qp, int32_t inputs) {
    return upright_qp_solve(qp, inputs);
}
