/* COBS frames that end in a CRC-32, coded a byte at a time so that no call is long. */
#include "upright_private.h"

#define CRC_RESIDUE 0xDEBB20E3u /* the running CRC after any message and its own CRC */
#define SEAL_BYTES 96u
#define FULL_BLOCK 254u

enum { ANSWER_FREE, ANSWER_SEALING, ANSWER_CODE, ANSWER_BLOCK, ANSWER_END };

/* zlib's CRC-32 without its final inversion. */
uint32_t upright_crc(uint32_t running, const uint8_t *bytes, size_t count) {
    static const uint32_t nibble[16] = {
        0x00000000u, 0x1DB71064u, 0x3B6E20C8u, 0x26D930ACu, 0x76DC4190u, 0x6B6B51F4u,
        0x4DB26158u, 0x5005713Cu, 0xEDB88320u, 0xF00F9344u, 0xD6D6A3E8u, 0xCB61B38Cu,
        0x9B64C2B0u, 0x86D3D2D4u, 0xA00AE278u, 0xBDBDF21Cu};
    for (size_t i = 0; i < count; i++) {
        running ^= bytes[i];
        running = nibble[running & 15u] ^ running >> 4;
        running = nibble[running & 15u] ^ running >> 4;
    }
    return running;
}

static void keep(upright_link *link, uint8_t byte) {
    if (link->request_length == UPRIGHT_REQUEST_BYTES) {
        link->overflowed = true;
        return;
    }
    link->request[link->request_length++] = byte;
    link->request_crc = upright_crc(link->request_crc, &byte, 1);
}

size_t upright_receive(upright_core *core, const uint8_t *bytes, size_t count) {
    upright_link *link = &core->link;
    size_t taken = 0;
    while (taken < count && !link->request_ready) {
        uint8_t byte = bytes[taken++];
        if (byte == 0) {
            link->request_ready = link->in_frame;
        } else if (link->block_left) {
            keep(link, byte);
            link->block_left--;
        } else {
            if (link->owes_zero) keep(link, 0);
            link->block_left = (uint8_t)(byte - 1u);
            link->owes_zero = link->block_left != FULL_BLOCK;
            link->in_frame = true;
        }
    }
    return taken;
}

bool upright_frame_intact(const upright_link *link) {
    return !link->overflowed && !link->block_left && link->request_length >= 7 &&
           link->request_crc == CRC_RESIDUE;
}

void upright_frame_release(upright_link *link) {
    link->request_crc = UPRIGHT_CRC_START;
    link->request_length = 0;
    link->block_left = 0;
    link->owes_zero = link->in_frame = link->overflowed = link->request_ready = false;
}

bool upright_answer_free(const upright_link *link) { return link->answer_stage == ANSWER_FREE; }

void upright_answer_begin(upright_link *link, uint8_t kind) {
    link->answer[0] = kind;
    link->answer_length = 1;
    link->answer_at = 0;
    link->answer_crc = UPRIGHT_CRC_START;
    link->answer_stage = ANSWER_SEALING;
}

void upright_answer_add(upright_link *link, const void *bytes, size_t count) {
    if (link->answer_length + count > UPRIGHT_ANSWER_BYTES - 4u) return;
    memcpy(link->answer + link->answer_length, bytes, count);
    link->answer_length = (uint16_t)(link->answer_length + count);
}

/* One step of the answer's CRC. False if there was none to take. */
bool upright_answer_seal(upright_link *link) {
    if (link->answer_stage != ANSWER_SEALING) return false;
    size_t count = (size_t)link->answer_length - link->answer_at;
    if (count > SEAL_BYTES) count = SEAL_BYTES;
    link->answer_crc = upright_crc(link->answer_crc, link->answer + link->answer_at, count);
    link->answer_at = (uint16_t)(link->answer_at + count);
    if (link->answer_at == link->answer_length) {
        uint32_t crc = ~link->answer_crc;
        memcpy(link->answer + link->answer_length, &crc, 4);
        link->answer_length = (uint16_t)(link->answer_length + 4u);
        link->answer_at = 0;
        link->answer_stage = ANSWER_CODE;
    }
    return true;
}

static uint8_t open_block(upright_link *link) {
    unsigned end = link->answer_at;
    while (end < link->answer_length && link->answer[end] && end - link->answer_at < FULL_BLOCK) {
        end++;
    }
    link->block_end = (uint16_t)end;
    link->block_full = end - link->answer_at == FULL_BLOCK;
    link->answer_stage = ANSWER_BLOCK;
    return (uint8_t)(end - link->answer_at + 1u);
}

size_t upright_transmit(upright_core *core, uint8_t *bytes, size_t room) {
    upright_link *link = &core->link;
    size_t sent = 0;
    while (sent < room && link->answer_stage >= ANSWER_CODE) {
        if (link->answer_stage == ANSWER_CODE) {
            bytes[sent++] = open_block(link);
        } else if (link->answer_stage == ANSWER_END) {
            bytes[sent++] = 0;
            link->answer_stage = ANSWER_FREE;
        } else if (link->answer_at < link->block_end) {
            bytes[sent++] = link->answer[link->answer_at++];
        } else if (link->answer_at == link->answer_length) {
            link->answer_stage = ANSWER_END;
        } else {
            if (!link->block_full) link->answer_at++; /* the zero that the code stood for */
            link->answer_stage = ANSWER_CODE;
        }
    }
    return sent;
}
