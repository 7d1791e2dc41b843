#pragma once
#include "Arduino.h"

enum ODriveAxisState { AXIS_STATE_IDLE = 1, AXIS_STATE_CLOSED_LOOP_CONTROL = 8 };
enum { CONTROL_MODE_TORQUE_CONTROL = 1, INPUT_MODE_PASSTHROUGH = 1 };

struct Heartbeat_msg_t {
    uint32_t Axis_Error = 0;
    uint8_t Axis_State = 0;
};

struct Get_Encoder_Estimates_msg_t {
    float Pos_Estimate = 0;
};

struct ODriveCAN {
    Heartbeat_msg_t heartbeat;
    void (*on_status)(Heartbeat_msg_t &, void *) = nullptr;
    bool torque_mode = false;
    ODriveCAN(int, uint32_t) {}
    void onStatus(void (*callback)(Heartbeat_msg_t &, void *)) { on_status = callback; }
    void clearErrors() {}
    void setControllerMode(uint8_t control, uint8_t input) { torque_mode = control == 1 && input == 1; }
    void setState(ODriveAxisState state)
    {
        heartbeat.Axis_State = state;
        setTorque(0);
    }
    void setTorque(float torque)
    {
        world.torque = torque_mode && heartbeat.Axis_State == AXIS_STATE_CLOSED_LOOP_CONTROL ? torque : 0;
        world.motor_on = world.torque != 0; // what the hand can feel
    }
    bool request(Get_Encoder_Estimates_msg_t &estimates, uint16_t)
    {
        estimates.Pos_Estimate = world.turns;
        return true;
    }
};
