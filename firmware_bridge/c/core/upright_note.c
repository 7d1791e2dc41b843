/* What the bring-up check leaves on the rig: the zeros of absolute sensors, and a memo for the host. */
#include "upright_private.h"

static uint32_t note_crc(const upright_note *note) {
    return ~upright_crc(UPRIGHT_CRC_START, (const uint8_t *)note, offsetof(upright_note, crc));
}

bool upright_note_intact(const upright_note *note) { return note->crc == note_crc(note); }

upright_result upright_note_keep(upright_core *core, const uint8_t *body, size_t length) {
    upright_note note = {.fingerprint = core->config->fingerprint};
    if (length != sizeof note.contents) return RESULT_MALFORMED;
    memcpy(&note.contents, body, length);
    for (unsigned i = 0; i < UPRIGHT_MAX_STATES; i++) {
        if (note.contents.zero[i].turn_counts > UPRIGHT_MAX_TURN_COUNTS) return RESULT_MALFORMED;
    }
    /* A zero must not move under a controller. */
    if (core->mode != UPRIGHT_OFF) return RESULT_WRONG_MODE;
    if (core->store.writing) return RESULT_BUSY;
    note.crc = note_crc(&note);
    if (memcmp(&note, &core->note, sizeof note) == 0) return RESULT_OK;
    if (memcmp(note.contents.zero, core->note.contents.zero, sizeof note.contents.zero) != 0) {
        core->senses.started = core->senses.homed = core->zero_tested = false;
    }
    core->note = note;
    core->store.dirty = true;
    return RESULT_OK;
}

/* Of the counts that mean the stored zero, one in each turn, the nearest to `counts`. */
uint32_t upright_note_origin(const upright_zero *zero, uint32_t counts) {
    int32_t turn = (int32_t)zero->turn_counts;
    if (!turn) return 0;
    int32_t away = (int32_t)(counts - zero->counts) % turn;
    if (away > turn / 2) away -= turn;
    if (away < -(turn / 2)) away += turn;
    return counts - (uint32_t)away;
}
