/* The confirmed bundle, the bring-up mark and the note, in two flash slots.
 *
 * Records are appended, and the intact one with the highest sequence number counts. The slot
 * that holds it is never erased, so a power cut leaves the old record or the new one. The other
 * slot is erased only while the actuator is off; if both fill up before then, saving waits. */
#include "upright_private.h"

#define MOST_FAILURES 4u /* in one boot, so that worn flash is not erased for ever */
#define UNIT UPRIGHT_PROGRAM_BYTES
#define WITH_NOTE 0x80000000u /* in the length of a record of version 2, whose note precedes the bundle */

typedef struct {
    uint32_t length, sequence, mark, crc; /* the bundle follows, with a CRC of its own */
} record_head;

static uint32_t head_crc(const record_head *head) {
    return ~upright_crc(UPRIGHT_BUNDLE_MAGIC, (const uint8_t *)head, offsetof(record_head, crc));
}

static uint32_t bundle_at(uint32_t length) {
    return UNIT + (length & WITH_NOTE ? (uint32_t)sizeof(upright_note) : 0u);
}

static uint32_t record_bytes(uint32_t length) {
    return bundle_at(length) + ((length & ~WITH_NOTE) + UNIT - 1u) / UNIT * UNIT;
}

static bool blank_from(const upright_storage *storage, unsigned slot, uint32_t offset) {
    uint32_t words[16];
    while (offset < storage->slot_bytes) {
        uint32_t count = storage->slot_bytes - offset;
        if (count > sizeof words) count = sizeof words;
        storage->read(storage->context, slot, offset, (uint8_t *)words, count);
        for (unsigned i = 0; i < count / 4u; i++) {
            if (words[i] != 0xFFFFFFFFu) return false;
        }
        offset += count;
    }
    return true;
}

/* Reads the record at `offset`, its note into the core and its bundle into the first buffer.
 * False unless it is whole. */
static bool read_record(upright_core *core, unsigned slot, uint32_t offset, record_head *head) {
    const upright_storage *storage = core->storage;
    upright_bundle *bundle = &core->bundles[0];
    if (offset + UNIT > storage->slot_bytes) return false;
    storage->read(storage->context, slot, offset, (uint8_t *)head, UNIT);
    uint32_t length = head->length & ~WITH_NOTE;
    if (head->crc != head_crc(head) || length > UPRIGHT_MAX_BUNDLE_BYTES ||
        offset + record_bytes(head->length) > storage->slot_bytes) {
        return false;
    }
    if (head->length & WITH_NOTE) {
        storage->read(storage->context, slot, offset + UNIT, (uint8_t *)&core->note, sizeof core->note);
        if (!upright_note_intact(&core->note)) return false;
    }
    if (!length) return true;
    if (length < UPRIGHT_BUNDLE_CRC_FROM) return false;
    storage->read(storage->context, slot, offset + bundle_at(head->length), bundle->data.bytes, length);
    return bundle->data.header.crc ==
           ~upright_crc(UPRIGHT_CRC_START, bundle->data.bytes + UPRIGHT_BUNDLE_CRC_FROM,
                        length - UPRIGHT_BUNDLE_CRC_FROM);
}

void upright_store_load(upright_core *core) {
    upright_store *store = &core->store;
    record_head head;
    uint32_t newest_at = 0;
    for (uint8_t slot = 0; slot < 2; slot++) {
        uint32_t offset = 0;
        for (; read_record(core, slot, offset, &head); offset += record_bytes(head.length)) {
            if (head.sequence <= store->sequence) continue;
            store->sequence = head.sequence;
            store->newest = slot;
            newest_at = offset;
        }
        bool open = blank_from(core->storage, slot, offset);
        store->used[slot] = open ? offset : core->storage->slot_bytes;
    }
    bool found = store->sequence && read_record(core, store->newest, newest_at, &head);
    if (!found || !(head.length & WITH_NOTE) || core->note.fingerprint != core->config->fingerprint) {
        memset(&core->note, 0, sizeof core->note);
    }
    if (!found) return;
    upright_bundle *bundle = &core->bundles[0];
    store->mark = head.mark;
    uint32_t length = head.length & ~WITH_NOTE;
    if (upright_bundle_open(bundle, length, bundle->data.header.crc, core->config) == RESULT_OK) {
        core->active = core->confirmed = bundle;
    }
}

/* Of the record to be saved. The smallest slots have no room for a note beside the largest bundles. */
static uint32_t next_length(const upright_core *core) {
    uint32_t length = core->confirmed ? core->confirmed->data.header.length : 0u;
    bool fits = record_bytes(length | WITH_NOTE) <= core->storage->slot_bytes;
    return core->note.fingerprint && fits ? length | WITH_NOTE : length;
}

static bool fits_in_newest(const upright_core *core) {
    uint32_t room = core->storage->slot_bytes - core->store.used[core->store.newest];
    return record_bytes(next_length(core)) <= room;
}

/* Whether something is to be saved, and there is room for it now. */
bool upright_store_is_busy(const upright_core *core) {
    const upright_store *store = &core->store;
    return core->storage && store->dirty && store->failures < MOST_FAILURES &&
           store->gate != UPRIGHT_STORE_NOTHING &&
           (fits_in_newest(core) || !store->used[!store->newest]);
}

static void write_unit(upright_core *core) {
    const upright_storage *storage = core->storage;
    upright_store *store = &core->store;
    uint32_t length = next_length(core), offset = store->used[store->target] + store->written;
    uint8_t unit[UNIT], back[UNIT];
    if (store->written >= bundle_at(length)) {
        memcpy(unit, core->confirmed->data.bytes + store->written - bundle_at(length), UNIT);
    } else if (store->written) {
        memcpy(unit, (const uint8_t *)&core->note + store->written - UNIT, UNIT);
    } else {
        record_head head = {length, ++store->sequence, store->mark, 0};
        head.crc = head_crc(&head);
        memcpy(unit, &head, UNIT);
    }
    storage->program(storage->context, store->target, offset, unit);
    storage->read(storage->context, store->target, offset, back, UNIT);
    if (memcmp(unit, back, UNIT) != 0) {
        store->used[store->target] = storage->slot_bytes;
        store->failures++;
        store->writing = false;
    } else if ((store->written += UNIT) == record_bytes(length)) {
        store->used[store->target] += store->written;
        store->newest = store->target;
        store->writing = store->dirty = false;
    }
}

void upright_gate_storage(upright_core *core, upright_store_gate gate) {
    upright_store *store = &core->store;
    store->gate = (uint8_t)gate;
    /* A record left half written for a whole run would block every push. It is begun anew later. */
    bool armed = core->mode != UPRIGHT_OFF && core->mode != UPRIGHT_FAULTED;
    if (gate == UPRIGHT_STORE_NOTHING && armed && store->writing) {
        store->used[store->target] = core->storage->slot_bytes;
        store->writing = false;
    }
}

static bool may_stall(const upright_core *core) {
    return (core->mode == UPRIGHT_OFF || core->mode == UPRIGHT_FAULTED) && !core->enabled &&
           !core->recorder.running && core->push.stage <= PUSH_RECEIVING &&
           upright_answer_free(&core->link);
}

/* False if there was nothing that it could do. */
bool upright_store_step(upright_core *core) {
    const upright_storage *storage = core->storage;
    upright_store *store = &core->store;
    if (!storage || store->failures >= MOST_FAILURES || store->gate == UPRIGHT_STORE_NOTHING) return false;
    if (!store->writing && upright_store_is_busy(core)) {
        store->target = fits_in_newest(core) ? store->newest : !store->newest;
        store->written = 0;
        store->writing = true;
    }
    if (store->writing) {
        write_unit(core);
        return true;
    }
    unsigned other = !store->newest;
    if (!store->used[other] || store->gate != UPRIGHT_STORE_FREELY || !may_stall(core)) return false;
    storage->erase(storage->context, other);
    if (blank_from(storage, other, 0)) {
        store->used[other] = 0;
    } else {
        store->failures++;
    }
    return true;
}
