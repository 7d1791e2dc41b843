// One axis of an ODrive on the CAN bus, as a motor in torque control and as an encoder.
#pragma once
#include "Board.h"
#include "CanBus.h"

namespace parts {

class ODriveAxis {
public:
    ODriveAxis(uint32_t node, int32_t turnCounts) : odrive(wrap_can_intf(canBus), node), node(node), turnCounts(turnCounts) {}

    // Tries for a while to find the zero, so that the rig need not start with a fault. The ticks go on trying.
    void begin(bool mayDrive)
    {
        odrive.onStatus([](Heartbeat_msg_t &beat, void *axis) { static_cast<ODriveAxis *>(axis)->onHeartbeat(beat); }, this);
        odrive.onFeedback(
            [](Get_Encoder_Estimates_msg_t &estimates, void *axis) { static_cast<ODriveAxis *>(axis)->onPosition(estimates); },
            this);
        for (const uint32_t beganMs = millis(); zero != Zero::KNOWN && millis() - beganMs < SEEK_MS; delay(2)) {
            sample();
            drive(0.0f, false, mayDrive);
        }
        idle(); // nothing feeds its watchdog until the first tick
    }

    // Asking at the edge gives every sample the same age. ODriveCAN::request would fail when micros() wraps.
    void sample()
    {
        pumpEvents(canBus);
        answered = false;
        wrap_can_intf(canBus).sendMsg(node << NODE_SHIFT | Get_Encoder_Estimates_msg_t::cmd_id, 0, nullptr);
        for (const uint32_t askedUs = micros(); !answered && static_cast<uint32_t>(micros() - askedUs) < ANSWER_US;) {
            pumpEvents(canBus);
        }
        unanswered = answered ? 0 : unanswered + 1;
        if (zero == Zero::KNOWN && unanswered > upright_rig.rate_hz * RESTART_S) {
            zero = Zero::LOST;
        }
    }

    // The ODrive takes up control, with no torque, when the rig is armed, so that it is ready for the catch.
    // It does so once to find the zero too, as firmware 0.5.6 reports position 0 until then.
    void drive(float torque, bool armed, bool mayDrive)
    {
        odrive.setTorque(torque);
        const bool wanted = mayDrive && (zero == Zero::SOUGHT || (zero == Zero::KNOWN && armed));
        if (!wanted) {
            idle();
        } else if (answered) {
            start();
        }
    }

    int32_t counts() const { return zero == Zero::KNOWN ? lroundf((turns - turnsAtZero) * turnCounts) : 0; }

    bool ok() const
    {
        const bool overdue = stage == Stage::ASKED && millis() - askedAtMs > START_MS;
        return zero == Zero::KNOWN && answered && !overdue && (stage != Stage::CONTROLLING || controlling);
    }

    ODriveCAN odrive;

private:
    enum class Zero { SOUGHT, KNOWN, LOST };
    enum class Stage { IDLE, CLEARED, IN_TORQUE_MODE, ASKED, CONTROLLING };
    static constexpr uint32_t NODE_SHIFT = 5, ANSWER_US = 800, START_MS = 240, SEEK_MS = 2000;
    static constexpr float RESTART_S = 0.1f; // after so long a silence it may have restarted, and count from elsewhere

    void onHeartbeat(const Heartbeat_msg_t &beat)
    {
        controlling = beat.Axis_State == AXIS_STATE_CLOSED_LOOP_CONTROL && beat.Axis_Error == 0;
        unexpected = controlling && stage == Stage::IDLE;
    }

    void onPosition(const Get_Encoder_Estimates_msg_t &estimates)
    {
        if (isfinite(estimates.Pos_Estimate)) {
            turns = estimates.Pos_Estimate;
            answered = true;
        }
    }

    // One command in a tick. Sent together, they would leave in the order of their identifiers.
    void start()
    {
        switch (stage) {
        case Stage::IDLE:
            odrive.clearErrors();
            stage = Stage::CLEARED;
            break;
        case Stage::CLEARED:
            odrive.setControllerMode(CONTROL_MODE_TORQUE_CONTROL, INPUT_MODE_PASSTHROUGH);
            stage = Stage::IN_TORQUE_MODE;
            break;
        case Stage::IN_TORQUE_MODE:
            odrive.setState(AXIS_STATE_CLOSED_LOOP_CONTROL);
            controlling = false;
            askedAtMs = millis();
            stage = Stage::ASKED;
            break;
        case Stage::ASKED:
            if (controlling) {
                stage = Stage::CONTROLLING;
            } else if (zero == Zero::SOUGHT && millis() - askedAtMs > SEEK_MS) {
                stage = Stage::IDLE; // it may still have been calibrating
            }
            break;
        case Stage::CONTROLLING:
            if (zero == Zero::SOUGHT) {
                turnsAtZero = turns;
                zero = Zero::KNOWN;
            }
            break;
        }
    }

    void idle()
    {
        if (stage != Stage::IDLE || unexpected) {
            odrive.setState(AXIS_STATE_IDLE);
        }
        stage = Stage::IDLE;
        unexpected = false;
    }

    const uint32_t node;
    const int32_t turnCounts;
    Zero zero = Zero::SOUGHT;
    Stage stage = Stage::IDLE;
    float turns = 0.0f, turnsAtZero = 0.0f;
    uint32_t askedAtMs = 0, unanswered = 0;
    volatile bool answered = false, controlling = false, unexpected = false;
};

} // namespace parts
