// An ODrive with firmware 0.5.6, behind a CAN controller that sends waiting frames by their identifiers.
#pragma once
#include "Arduino.h"

enum ODriveAxisState { AXIS_STATE_IDLE = 1, AXIS_STATE_CLOSED_LOOP_CONTROL = 8 };
enum { CONTROL_MODE_TORQUE_CONTROL = 1, INPUT_MODE_PASSTHROUGH = 1 };

struct Heartbeat_msg_t {
    uint32_t Axis_Error = 0;
    uint8_t Axis_State = 0;
};

struct Get_Encoder_Estimates_msg_t {
    static const uint8_t cmd_id = 9;
    float Pos_Estimate = 0;
};

inline struct {
    Heartbeat_msg_t status = {1, AXIS_STATE_IDLE}; // its watchdog has tripped
    bool torque_mode = false, has_controlled = false, asked = false, clear_waits = false;
    int state_waits = 0;

    void take_frames()
    {
        if (state_waits) {
            status.Axis_State = status.Axis_Error ? AXIS_STATE_IDLE : state_waits;
            has_controlled |= status.Axis_State == AXIS_STATE_CLOSED_LOOP_CONTROL;
        }
        status.Axis_Error *= !clear_waits;
        state_waits = clear_waits = false;
    }
} axis;

struct Wrapper {
    void sendMsg(uint32_t id, uint8_t, const uint8_t *data) { axis.asked = id == 9 && !data; }
};

struct ODriveCAN {
    void (*on_status)(Heartbeat_msg_t &, void *) = nullptr;
    void (*on_feedback)(Get_Encoder_Estimates_msg_t &, void *) = nullptr;
    void *user = nullptr;
    ODriveCAN(Wrapper, uint32_t) {}
    void onStatus(void (*callback)(Heartbeat_msg_t &, void *), void *given) { on_status = callback, user = given; }
    void onFeedback(void (*callback)(Get_Encoder_Estimates_msg_t &, void *), void *) { on_feedback = callback; }
    void clearErrors() { axis.clear_waits = true; }
    void setControllerMode(uint8_t control, uint8_t input) { axis.torque_mode = control == 1 && input == 1; }
    void setState(ODriveAxisState state) { axis.state_waits = state; }
    void setTorque(float torque)
    {
        world.torque = axis.torque_mode && axis.status.Axis_State == AXIS_STATE_CLOSED_LOOP_CONTROL ? torque : 0;
        world.motor_on = world.torque != 0; // what the hand can feel
    }
};
