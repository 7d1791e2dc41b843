// Upright on a Teensy 4, with an ODrive on its CAN bus as both motor and encoder.
//
// First calibrate the ODrive, and set its torque constant, its bus to 1 Mbit/s, a heartbeat, and its watchdog to about
// 20 ms: every torque message feeds it. Turn off enable_torque_mode_vel_limit, which would cut the torque unseen.
// Reset the Teensy with the ODrive on and the rig at rest at its encoder_zero.
#include <FlexCAN_T4.h>
#include <ODriveCAN.h>
#include <ODriveFlexCAN.hpp>
#include <Upright.h>

static_assert(UPRIGHT_INPUTS == 1 && UPRIGHT_ENCODERS == 1 && UPRIGHT_DIRECT_STATES == 0,
              "This example has one motor and one encoder. Add your others to sense() and drive().");

const uint32_t NODE_ID = 0;
const int STOP_PIN = 2; // a switch to ground that opens to stop
const uint16_t ANSWER_MS = 1;
const uint32_t START_MS = 250; // for a heartbeat to show that the ODrive has taken up control

FlexCAN_T4<CAN1, RX_SIZE_256, TX_SIZE_16> bus;
ODriveCAN odrive(wrap_can_intf(bus), NODE_ID);

Heartbeat_msg_t heartbeat;
bool controlling = false, zeroKnown = false;
uint32_t askedAtMs = 0;
float turnsAtReset = 0.0f;
int32_t counts = 0;

void onMessage(const CanMsg &message) { onReceive(message, odrive); }

void onHeartbeat(Heartbeat_msg_t &message, void *)
{
    heartbeat.Axis_State = message.Axis_State;
    heartbeat.Axis_Error = message.Axis_Error;
}

// Asking at the edge, and not listening to cyclic messages, gives every sample the same age.
void sense(upright_sensors &sensors)
{
    Get_Encoder_Estimates_msg_t estimates;
    const bool answered = odrive.request(estimates, ANSWER_MS) && isfinite(estimates.Pos_Estimate);

    if (answered) {
        if (!zeroKnown) {
            turnsAtReset = estimates.Pos_Estimate;
            zeroKnown = true;
        }
        counts = lroundf((estimates.Pos_Estimate - turnsAtReset) * UPRIGHT_FIRST_ENCODER_COUNTS);
    }
    const bool working = heartbeat.Axis_State == AXIS_STATE_CLOSED_LOOP_CONTROL && heartbeat.Axis_Error == 0;
    sensors.counts[UPRIGHT_FIRST_ENCODER_STATE] = counts;
    sensors.emergency_stop = digitalRead(STOP_PIN) == HIGH;
    sensors.board_fault = !answered || (controlling && !working && millis() - askedAtMs > START_MS);
}

// The ODrive takes up control when the rig is armed, with no torque, so that it is ready for the catch.
void drive(const upright_drive &command, bool armed)
{
    odrive.setTorque(command.effort[0]);
    if (armed && !controlling) {
        odrive.clearErrors();
        odrive.setControllerMode(CONTROL_MODE_TORQUE_CONTROL, INPUT_MODE_PASSTHROUGH);
        odrive.setState(AXIS_STATE_CLOSED_LOOP_CONTROL);
        askedAtMs = millis();
    } else if (!armed && controlling) {
        odrive.setState(AXIS_STATE_IDLE);
    }
    controlling = armed;
}

void setup()
{
    Serial.begin(UPRIGHT_BAUD);
    pinMode(STOP_PIN, INPUT_PULLUP);

    odrive.onStatus(onHeartbeat);
    bus.begin();
    bus.setBaudRate(1000000);
    bus.setMaxMB(16);
    bus.enableFIFO();
    bus.enableFIFOInterrupt();
    bus.onReceive(onMessage);
    odrive.setState(AXIS_STATE_IDLE);

    Upright::begin(Serial, sense, drive);
}

void loop()
{
    pumpEvents(bus);
    Upright::update();
}
