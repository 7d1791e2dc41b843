#pragma once
#include "ODriveCAN.h"
#include "esp_system.h"

enum gpio_num_t : int {};
using twai_general_config_t = int;
using twai_timing_config_t = int;
using twai_filter_config_t = int;
#define TWAI_GENERAL_CONFIG_DEFAULT(tx, rx, mode) ((tx) + (rx))
#define TWAI_TIMING_CONFIG_1MBITS() 0
#define TWAI_FILTER_CONFIG_ACCEPT_ALL() 0
inline int twai_driver_install(const int *, const int *, const int *) { return ESP_OK; }
inline int twai_start() { return ESP_OK; }

struct ESP32TWAIIntf {};
enum CanMsg { HEARTBEAT, POSITION };
void onCanMessage(const CanMsg &message);
inline Wrapper wrap_can_intf(ESP32TWAIIntf &) { return {}; }

inline void onReceive(const CanMsg &message, ODriveCAN &odrive)
{
    Get_Encoder_Estimates_msg_t estimates = {axis.has_controlled ? float(world.turns) : 0.0f};
    message == HEARTBEAT ? odrive.on_status(axis.status, odrive.user) : odrive.on_feedback(estimates, odrive.user);
}

inline void pumpEvents(ESP32TWAIIntf &)
{
    static uint32_t beat_ms;
    if (world.unplugged) {
        world.microseconds += 10;
        return;
    }
    axis.take_frames();
    if (axis.asked) {
        axis.asked = false;
        onCanMessage(POSITION);
    }
    if (millis() - beat_ms >= 100) {
        beat_ms = millis();
        onCanMessage(HEARTBEAT);
    }
}
