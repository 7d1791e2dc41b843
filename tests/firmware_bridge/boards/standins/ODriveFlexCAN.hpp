#pragma once
#include "FlexCAN_T4.h"
#include "ODriveCAN.h"

using CanMsg = CAN_message_t;
inline int wrap_can_intf(FlexCAN_T4_Base &) { return 0; }
inline void onReceive(const CanMsg &, ODriveCAN &odrive) { odrive.on_status(odrive.heartbeat, nullptr); }

inline void pumpEvents(FlexCAN_T4_Base &bus)
{
    if (millis() % 100 == 0) {
        bus.handler(CanMsg{});
    }
}
