// The watchdog, and the storage with the times at which it may be written.
#pragma once
#include "Board.h"

namespace keeper {

constexpr uint32_t STILL_MS = 1000;

inline bool bitten = false;

inline uint32_t watchdogMs()
{
    const uint32_t fourTicks = static_cast<uint32_t>(4000.0f / upright_rig.rate_hz);
    return fourTicks > 50 ? fourTicks : 50;
}

inline const upright_storage storage = {
    nullptr,
    board::SLOT_BYTES,
    [](void *, unsigned slot, uint32_t offset, uint8_t *bytes, uint32_t count) {
        board::readFlash(slot, offset, bytes, count);
    },
    [](void *, unsigned slot, uint32_t offset, const uint8_t *bytes) { board::programFlash(slot, offset, bytes); },
    [](void *, unsigned slot) {
        board::setWatchdog(board::LONGEST_ERASE_MS);
        board::eraseFlash(slot);
        board::setWatchdog(watchdogMs());
    },
};

// Starts Upright, and then the watchdog, as reading the storage takes a while.
inline void begin(Upright::Sense sense, Upright::Drive drive)
{
    bitten = board::wasResetByWatchdog();
    if (Upright::begin(Serial, sense, drive, board::feedWatchdog, board::findFlash() ? &storage : nullptr)) {
        upright_loop_gate_storage(UPRIGHT_STORE_NOTHING);
        board::setWatchdog(watchdogMs());
    }
}

// True once after a reset by the watchdog, so that the rig starts with the board fault.
inline bool takeBite()
{
    const bool was = bitten;
    bitten = false;
    return was;
}

// Writing flash stops the interrupts. So it waits until no tick can be late and no count be lost: a write until the
// rig is off and slow, as at the end of a swing, and an erase until it has been still for a while.
class Gate {
public:
    // `slack` is the most counts in a tick that are slow.
    void watch(unsigned state, int32_t counts, uint32_t slack)
    {
        fast |= distance(counts, last[state]) > slack;
        last[state] = counts;
        if (distance(counts, anchor[state]) > 3 * slack) {
            anchor[state] = counts;
            movedAtMs = millis();
        }
    }

    void finishTick(bool armed)
    {
        const bool still = millis() - movedAtMs > STILL_MS;
        upright_loop_gate_storage(armed || fast ? UPRIGHT_STORE_NOTHING : still ? UPRIGHT_STORE_FREELY : UPRIGHT_STORE_NO_ERASE);
        fast = false;
    }

private:
    static uint32_t distance(uint32_t a, uint32_t b) { return a - b < b - a ? a - b : b - a; }

    int32_t last[UPRIGHT_MAX_STATES] = {}, anchor[UPRIGHT_MAX_STATES] = {};
    uint32_t movedAtMs = 0;
    bool fast = false;
};

} // namespace keeper
